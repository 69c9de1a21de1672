// Package e2e_test runs the xdpntp binary between network namespaces, with real
// packets, real clients and a real chronyd.
package e2e_test

import (
	"cmp"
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

// inAutoMode is for a test of XDP itself, or of how a mode is chosen, whatever mode the run is for.
func inAutoMode(w *lab.Wire) *lab.Wire {
	w.Server.Mode = ""
	return w
}

// usualMode is the mode that the program is in on a wire.
func usualMode() string { return cmp.Or(lab.DefaultMode(), "native") }
