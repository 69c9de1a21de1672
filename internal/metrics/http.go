package metrics

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"xdpntp/internal/clock"
	"xdpntp/internal/status"
	"xdpntp/internal/text"
)

const (
	maxConnections = 32
	maxHeaderBytes = 8 << 10
	requestTimeout = 5 * time.Second
)

// Serve answers /metrics, /healthz and /status until the context ends.
func Serve(ctx context.Context, listener net.Listener, report Reporter) error {
	server := &http.Server{
		Handler:      http.MaxBytesHandler(handler(report), 0),
		ReadTimeout:  requestTimeout,
		WriteTimeout: 2 * requestTimeout,
		// Idle connections would use up the few places that there are.
		IdleTimeout:    requestTimeout,
		MaxHeaderBytes: maxHeaderBytes,
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(netutil.LimitListener(listener, maxConnections)); !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving metrics: %w", err)
	}
	return nil
}

func handler(report Reporter) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(report, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	withReport := func(respond func(http.ResponseWriter, *status.Report)) http.HandlerFunc {
		return func(w http.ResponseWriter, _ *http.Request) {
			r, err := report()
			if err != nil {
				http.Error(w, err.Error(), http.StatusServiceUnavailable)
				return
			}
			respond(w, r)
		}
	}

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("GET /healthz", withReport(func(w http.ResponseWriter, r *status.Report) {
		switch {
		case r.Healthy:
			fmt.Fprintln(w, "ok")
			if r.Clock.Condition == clock.Holdover {
				fmt.Fprintln(w, "in holdover:", text.Line(r.Clock.Detail))
			}
			if missing := r.MissingWorkers(); missing > 0 {
				fmt.Fprintf(w, "but %d queue(s) have no worker\n", missing)
			}
		case r.LosesNTS():
			http.Error(w, "NTS requests are dropped: a queue has no worker, and the UDP port is not ours", http.StatusServiceUnavailable)
		case r.Clock.State != status.Synchronised:
			http.Error(w, text.Line(fmt.Sprintf("the clock is %s (%s): %s", r.Clock.State, r.Clock.Condition, r.Clock.Detail)), http.StatusServiceUnavailable)
		default:
			http.Error(w, "no interface is being served", http.StatusServiceUnavailable)
		}
	}))
	mux.Handle("GET "+status.Path, withReport(func(w http.ResponseWriter, r *status.Report) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(r) // fails only if the client has gone
	}))
	return mux
}
