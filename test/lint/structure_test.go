package lint

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

// list returns, for each of the module's packages, what a template of `go list` gives.
func list(t *testing.T, template string) map[string]string {
	output, err := exec.Command("go", "list", "-f", "{{.ImportPath}} "+template, "xdpntp/...").Output()
	if err != nil {
		t.Fatal(err)
	}
	packages := make(map[string]string)
	for line := range strings.Lines(string(output)) {
		path, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		packages[strings.TrimPrefix(path, "xdpntp/")] = rest
	}
	return packages
}

func TestImportsRunOneWay(t *testing.T) {
	const everything = ""
	// Neither may be imported even by way of another package.
	forbidden := map[string][]string{
		"internal/protocol/ntp": {everything},
		"internal/protocol/":    {"maps", "loader", "userspace", "internal/clock", "internal/config", "internal/daemon", "internal/report/"},
		"internal/config":       {"loader", "userspace", "internal/daemon"},
		"internal/host/":        {"loader", "userspace", "internal/config", "internal/daemon", "internal/report/"},
		"internal/clock":        {"maps", "loader", "userspace"},
		"maps":                  {"loader", "userspace", "internal/config"},
		"loader":                {"userspace", "internal/config", "internal/daemon"},
		"userspace":             {"internal/config", "internal/daemon"},
	}
	for path, dependencies := range list(t, `{{join .Deps " "}}`) {
		for dependency := range strings.FieldsSeq(dependencies) {
			ours, isOurs := strings.CutPrefix(dependency, "xdpntp/")
			for group, rules := range forbidden {
				breaks := func(rule string) bool { return strings.HasPrefix(ours, rule) }
				if isOurs && strings.HasPrefix(path, group) && !strings.HasSuffix(path, "test") && slices.ContainsFunc(rules, breaks) {
					t.Errorf("%s depends on %s", path, ours)
				}
			}
		}
	}
}

func TestEachPackageOpensWithItsJob(t *testing.T) {
	for path, description := range list(t, "{{len .GoFiles}} {{.Doc}}") {
		words := strings.Fields(description)
		if words[0] != "0" && (len(words) < 5 || words[1] != "Package" && words[1] != "Command") {
			t.Errorf("%s opens with %q", path, description)
		}
	}
}
