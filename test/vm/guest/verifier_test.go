//go:build vm

package guest_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"xdpntp/maps"
)

// The verifier gives up after a million instructions, and each kernel counts its own way.
func TestEveryFormLeavesTheVerifierRoom(t *testing.T) {
	const most = 900_000
	set, err := maps.New(maps.Sizes{Pairs: 1 << 12, Clients: 1 << 12}, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer set.Close()
	for _, form := range []maps.Form{{}, {Generic: true}, {TC: true}, {TC: true, Tunnel: true}, {TC: true, Relay: true}} {
		start := time.Now()
		program, err := set.LoadForm(form)
		if err != nil {
			t.Fatalf("%+v: %v", form, err)
		}
		count := verifiedInstructions(t, program)
		fmt.Printf("%+v: %d instructions in %v\n", form, count, time.Since(start).Round(time.Millisecond))
		if count > most {
			t.Errorf("%+v: the verifier went through %d instructions", form, count)
		}
	}
}

func verifiedInstructions(t *testing.T, program *ebpf.Program) uint32 {
	defer program.Close()
	info, err := program.Info()
	if err != nil {
		t.Fatal(err)
	}
	count, known := info.VerifiedInstructions()
	if !known {
		t.Fatal("the kernel does not say how many instructions it verified")
	}
	return count
}
