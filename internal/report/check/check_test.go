package check

import (
	"strings"
	"testing"

	"xdpntp/internal/report/status"
)

func TestFitnessForThePool(t *testing.T) {
	for want, clock := range map[string]status.Clock{
		"":                        {Stratum: 7, BestStratum: 7, RootDelay: 1, RootDispersion: 0.4},
		"its stratum is 8":        {Stratum: 8},
		"root distance is 1.10 s": {Stratum: 2, RootDelay: 1, RootDispersion: 0.6},
		"risen from 1 to 2":       {Stratum: 2, BestStratum: 1},
	} {
		findings := fitness(&clock)
		if len(findings) != min(len(want), 1) || want != "" && !strings.Contains(findings[0].Detail, want) {
			t.Errorf("%+v, want %q", findings, want)
		}
	}
}
