package bpf

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"xdpntp/internal/protocol/ntp"

	"github.com/cilium/ebpf/btf"
)

// describe writes a line for each field of a struct, and of the structs within it.
func describe(out *strings.Builder, path string, t btf.Type) {
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Array:
		describe(out, path+"[]", t.Type)
	case *btf.Struct:
		for _, m := range t.Members {
			size, _ := btf.Sizeof(m.Type)
			if !strings.HasPrefix(m.Name, "unused") {
				fmt.Fprintf(out, "%s.%s at %d size %d\n", path, m.Name, m.Offset.Bytes(), size)
				describe(out, path+"."+m.Name, m.Type)
			}
		}
	}
}

// Pinned maps outlive the binary that made them. A release may add to a layout's
// record; to change a line of it takes a new version, and a migration.
func TestTheLayoutIsAsRecorded(t *testing.T) {
	spec, err := Spec()
	if err != nil {
		t.Fatal(err)
	}
	var out strings.Builder
	for _, name := range slices.Concat(StateMaps, PolicyMaps, []string{ReceiptsMap, RingsMap}) {
		m := spec.Maps[name]
		fmt.Fprintf(&out, "%s %s key %d value %d entries %d\n", name, m.Type, m.KeySize, m.ValueSize, m.MaxEntries)
		describe(&out, name, m.Value)
	}
	for _, why := range slices.Sorted(maps.Keys(ReasonNames)) {
		fmt.Fprintf(&out, "reason %d %s\n", why, ReasonNames[why])
	}
	for _, event := range slices.Sorted(maps.Keys(EventNames)) {
		fmt.Fprintf(&out, "event %d %s\n", event, EventNames[event])
	}
	fmt.Fprintf(&out, "bits: mark %d, scale %d, delay %d, bucket time %d, bucket tick %d, cap tick %d, epoch %d\n",
		ntp.MarkBits, ntp.ScaleShift, PairDelayBits, BucketTimeBits, BucketTickBits, CapTickBits, EpochBits)

	path := fmt.Sprintf("testdata/layout-%d.txt", LayoutVersion)
	if *update {
		err = os.WriteFile(path, []byte(out.String()), 0o644)
	}
	recorded, readErr := os.ReadFile(path)
	err = errors.Join(err, readErr)
	if err != nil {
		t.Fatal(err)
	}
	if string(recorded) != out.String() {
		t.Errorf("%s lacks %q, and the layout lacks %q; to record it, run go test ./internal/bpf -update",
			path, linesOnlyIn(out.String(), string(recorded)), linesOnlyIn(string(recorded), out.String()))
	}
}

var update = flag.Bool("update", false, "record the layout in testdata")

func linesOnlyIn(text, other string) []string {
	others := strings.Split(other, "\n")
	return slices.DeleteFunc(strings.Split(text, "\n"), func(line string) bool { return slices.Contains(others, line) })
}

func TestEveryReasonHasANameAndIsInTheManual(t *testing.T) {
	spec, err := Spec()
	if err != nil {
		t.Fatal(err)
	}
	var reasons *btf.Enum
	err = spec.Types.TypeByName("reason", &reasons)
	page, readErr := os.ReadFile("../../docs/metrics.md")
	err = errors.Join(err, readErr)
	if err != nil {
		t.Fatal(err)
	}
	for _, reason := range reasons.Values[1:] {
		name, named := ReasonNames[Reason(reason.Value)]
		if !named {
			t.Errorf("%s has no name in counters.go", reason.Name)
		} else if !strings.Contains(string(page), "`"+name+"`") {
			t.Errorf("docs/metrics.md lacks `%s`", name)
		}
	}
}

// A migration keeps every map, so no field of an earlier layout may have moved.
func TestEarlierLayoutsArePartOfThisLayout(t *testing.T) {
	renamed := strings.NewReplacer("identity.generic_reason ", "identity.mode_reason ", "identity.generic ", "identity.hook ",
		// The end of that name has become other fields. A new state is published before a new program runs.
		"source at 152 size 104", "source at 152 size 92")
	for version := uint32(1); version < LayoutVersion; version++ {
		old, err1 := os.ReadFile(fmt.Sprintf("testdata/layout-%d.txt", version))
		current, err2 := os.ReadFile(fmt.Sprintf("testdata/layout-%d.txt", LayoutVersion))
		if err := errors.Join(err1, err2); err != nil {
			t.Fatal(err)
		}
		for _, line := range linesOnlyIn(renamed.Replace(string(old)), string(current)) {
			t.Errorf("this layout lacks layout %d's %q", version, line)
		}
	}
}
