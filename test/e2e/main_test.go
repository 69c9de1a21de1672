// Package e2e_test runs the xdpntp binary between network namespaces, with real
// packets, real clients and a real chronyd.
package e2e_test

import (
	"os"
	"testing"

	"xdpntp/test/lab"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	os.Exit(m.Run())
}

func newWire(t *testing.T) *lab.Wire {
	t.Parallel()
	return lab.New(t).Wire()
}
