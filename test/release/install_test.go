//go:build release

// Package release_test tries what users get: the packages, `make install`, the
// monitoring files and the anycast recipe. `make test-release` builds them.
package release_test

import (
	"debug/elf"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"xdpntp/internal/report/build"
	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func TestMain(m *testing.M) {
	lab.Isolate()
	os.Exit(m.Run())
}

// inProject returns the one file that a pattern matches, from the project's root.
func inProject(t *testing.T, pattern string) string {
	t.Helper()
	root, _ := filepath.Abs("../..")
	paths, _ := filepath.Glob(filepath.Join(root, pattern))
	if len(paths) != 1 {
		t.Fatalf("%s matches %v; run `make test-release`", pattern, paths)
	}
	return paths[0]
}

// checkInstallation serves from an installed tree, with its own configuration file.
func checkInstallation(t *testing.T, w *lab.Wire, root, prefix string) {
	binary, h := filepath.Join(root, prefix, "bin/xdpntp"), w.Server
	expect.Contains(t, h.MustRun(binary, "version"), "xdpntp 0.", "map layout")
	daemon := h.Start("env", "--chdir=/", binary, "serve", "--config", filepath.Join(root, "etc/xdpntp/xdpntp.toml"), "-i", w.Name, "--source", "local", "--persist")
	daemon.WaitFor(lab.Ready)
	expect.Contains(t, daemon.Output(), "at up to 4 requests a second each")
	expect.Serves(t, w.Client, w.Addresses()...)
	daemon.Stop()

	share := filepath.Join(root, prefix, "share")
	expect.Contains(t, h.MustRun("env", "MANWIDTH=200", "MANPATH="+share+"/man", "man", "xdpntp-serve"), "--rate-limit", "SIGHUP")
	expect.Contains(t, h.MustRun("bash", "-c", ". "+share+"/bash-completion/completions/xdpntp && complete -p xdpntp"), "__start_xdpntp")

	// systemd-analyze wants the programs and the man pages where the units say that they are.
	units, _ := filepath.Glob(filepath.Join(root, prefix, "lib/systemd/system/*"))
	overlay := "mount -t overlay -o lowerdir=" + root + "/usr:/usr overlay /usr && exec systemd-analyze verify \"$@\""
	if output := h.MustRun(append([]string{"unshare", "--mount", "sh", "-c", overlay, "sh"}, units...)...); len(units) != 2 || strings.Contains(output, "xdpntp") {
		t.Errorf("systemd-analyze verify %v: %s", units, output)
	}
}

func TestTheDebianPackage(t *testing.T) {
	w := lab.New(t).Wire()
	h, root, deb := w.Server, w.Server.Dir(), inProject(t, "dist/xdpntp_*_"+runtime.GOARCH+".deb")
	h.MustRun("dpkg-deb", "--raw-extract", deb, root+"/x")
	root += "/x"
	checkInstallation(t, w, root, "usr")
	expect.Contains(t, h.MustRun("cat", root+"/DEBIAN/conffiles"), "/etc/xdpntp/xdpntp.toml")

	for _, c := range []struct {
		action   string
		attached bool
	}{{"upgrade", true}, {"remove", false}} {
		h.MustRun("env", "PATH="+root+"/usr/bin:/usr/bin", root+"/DEBIAN/prerm", c.action)
		if attached := expect.ProgramID(h, w.Name) != 0; attached != c.attached {
			t.Errorf("after prerm %s, attached is %t", c.action, attached)
		}
	}
}

// dpkg works on overlays, in a mount namespace that ends with it.
func TestDpkgUpgradesTheLastReleaseAndKeepsItsConfiguration(t *testing.T) {
	h := lab.New(t).Host()
	const script = `set -e
for directory in etc usr var; do
	mkdir "$1/$directory" "$1/$directory.work"
	mount -t overlay -o "lowerdir=/$directory,upperdir=$1/$directory,workdir=$1/$directory.work" overlay "/$directory"
done
export PATH=/usr/sbin:/usr/bin:/sbin:/bin
dpkg --no-triggers --install "$2"
echo 'holdover = "7h"' >>/etc/xdpntp/xdpntp.toml
dpkg --no-triggers --refuse-downgrade --skip-same-version --force-confdef --install "$3"
xdpntp version
xdpntp validate /etc/xdpntp/xdpntp.toml`
	pattern := "dist/xdpntp_*_" + runtime.GOARCH + ".deb"
	output := h.MustRun("unshare", "--mount", "sh", "-c", script, "sh", h.Dir(), inProject(t, ".tools/release/source/"+pattern), inProject(t, pattern))
	expect.Contains(t, output, "xdpntp "+build.Version+" (commit ", "holdover 7h0m0s")
}

func TestTheManualsChronyConfigurationsParse(t *testing.T) {
	h := lab.New(t).Host()
	manual, err := os.ReadFile(inProject(t, "docs/operating.md"))
	h.Must(err)
	samples := strings.Split(string(manual), "# /etc/chrony/chrony.conf\n")[1:]
	for _, sample := range samples {
		directives, _, _ := strings.Cut(sample, "```")
		expect.Contains(t, h.MustRun(h.Tool("sbin/chronyd"), "-p", "-f", h.File("chrony.conf", directives)), "makestep")
	}
	if len(samples) != 2 {
		t.Errorf("there are %d", len(samples))
	}
}

func TestMakeInstallFromAClone(t *testing.T) {
	w := lab.New(t).Wire()
	root := w.Server.Dir()
	w.Server.Must(os.CopyFS(root, os.DirFS(inProject(t, ".tools/installed"))))
	checkInstallation(t, w, root, "usr/local")
	w.Server.MustRun(lab.Binary(), "detach", "--all")
}

func TestEveryPackageHasAStaticBinaryForItsMachine(t *testing.T) {
	h := lab.New(t).Host()
	for names, machine := range map[[2]string]elf.Machine{{"amd64", "x86_64"}: elf.EM_X86_64, {"arm64", "aarch64"}: elf.EM_AARCH64} {
		deb, rpm := inProject(t, "dist/xdpntp_*_"+names[0]+".deb"), inProject(t, "dist/xdpntp-*."+names[1]+".rpm")
		for _, unpack := range []string{"dpkg-deb -x " + deb + " .", "rpm2archive - < " + rpm + " | tar xz"} {
			root := h.Dir()
			h.MustRun("env", "--chdir="+root, "sh", "-c", unpack)
			file, err := elf.Open(root + "/usr/bin/xdpntp")
			h.Must(err)
			if file.Machine != machine || file.Section(".interp") != nil {
				t.Errorf("%s: for %s, or not static", unpack, file.Machine)
			}
			file.Close()
		}
		expect.Contains(t, h.MustRun("rpm", "--dbpath", h.Dir(), "-qp", "--qf", "[%{FILENAMES} %{FILEFLAGS:fflags}\n]", rpm),
			"/etc/xdpntp/xdpntp.toml cn\n", "/usr/lib/systemd/system/xdpntp.service")
	}
}
