//go:build release

package release_test

import (
	"encoding/json"
	"fmt"
	"net/url"
	"os"
	"regexp"
	"strings"
	"testing"

	"xdpntp/test/expect"
	"xdpntp/test/lab"
)

func TestAlertRules(t *testing.T) {
	h := lab.New(t).Host()
	h.MustRun(h.Tool("bin/promtool"), "check", "rules", inProject(t, "packaging/monitoring/alerts.yml"))
	h.MustRun(h.Tool("bin/promtool"), "test", "rules", inProject(t, "packaging/monitoring/alerts_test.yml"))
}

func TestPrometheusScrapesAllThatIsShownOrAlertedOn(t *testing.T) {
	w := lab.New(t).Wire()
	h := w.Server
	w.Client.Reference()
	cert, key := w.Certificate()
	w.Serve("--peer", w.Client4.String(), "--peer-interval", "100ms", "--nts-cert", cert, "--nts-key", key, "--state-dir", h.Dir())
	expect.Serves(t, w.Client, w.Addresses()...)
	var page string
	h.Eventually(func() error {
		_, page = h.Get("/metrics")
		if !strings.Contains(page, "xdpntp_peer_offset_seconds") {
			return fmt.Errorf("the peer is not measured yet")
		}
		return nil
	})
	if output := h.MustRun("sh", "-c", h.Tool("bin/promtool")+" check metrics < "+h.File("page", page)); output != "" {
		t.Errorf("promtool check metrics: %s", output)
	}

	read := func(name string) string {
		content, err := os.ReadFile(inProject(t, name))
		h.Must(err)
		return string(content)
	}
	// Every metric and label value that the rules name is real, and the manual has all that are.
	alerts, manual := read("packaging/monitoring/alerts.yml"), read("docs/metrics.md")
	for _, name := range regexp.MustCompile(`xdpntp_\w+|worker_\w+|redirected|\w+_(mode|timestamps)=`).FindAllString(alerts, -1) {
		expect.Contains(t, page, name)
	}
	for _, m := range regexp.MustCompile(`TYPE (xdpntp_\w+)|(?:reason|event)="(\w+)"`).FindAllStringSubmatch(page, -1) {
		if !strings.Contains(manual, "`"+m[1]+m[2]+"`") {
			t.Fatalf("docs/metrics.md lacks %s", m[1]+m[2])
		}
	}

	const address = "127.0.0.1:9090"
	h.Start(h.Tool("bin/prometheus"), "--web.listen-address="+address, "--storage.tsdb.path="+h.Dir(), "--config.file="+h.File("prometheus.yml", fmt.Sprintf(`
global: {scrape_interval: 1s}
rule_files: [%s]
scrape_configs: [{job_name: xdpntp, static_configs: [{targets: ["127.0.0.1:9769"]}]}]
`, inProject(t, "packaging/monitoring/alerts.yml")))).WaitFor("Server is ready")
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	h.Must(json.Unmarshal([]byte(read("packaging/monitoring/dashboard.json")), &dashboard))
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			query := strings.NewReplacer("$instance", ".*", "$__rate_interval", "1m").Replace(target.Expr)
			h.Eventually(func() error {
				if code, body := h.GetFrom(address, "/api/v1/query?query="+url.QueryEscape(query)); code != 200 || !strings.Contains(body, `"value"`) {
					return fmt.Errorf("%s: %s", query, body)
				}
				return nil
			})
		}
	}
	if len(dashboard.Panels) == 0 {
		t.Error("the dashboard has no panels")
	}
}
