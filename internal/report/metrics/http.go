package metrics

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"xdpntp/internal/report/status"
	"xdpntp/internal/text"
)

const (
	maxHeaderBytes = 8 << 10
	requestTimeout = 5 * time.Second
)

// Serve answers /metrics, /healthz, /status and /access until the context ends.
func Serve(ctx context.Context, listener net.Listener, report Reporter, access func(netip.Addr) *status.Access) error {
	server := &http.Server{
		Handler:        http.MaxBytesHandler(handler(report, access), 0),
		ConnState:      new(connections).note,
		ReadTimeout:    requestTimeout,
		WriteTimeout:   2 * requestTimeout,
		IdleTimeout:    requestTimeout,
		MaxHeaderBytes: maxHeaderBytes,
	}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	err := server.Serve(listener)
	if !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serving metrics: %w", err)
	}
	return nil
}

func handler(report Reporter, access func(netip.Addr) *status.Access) http.Handler {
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
		if !r.Healthy {
			http.Error(w, text.Line(r.Problem), http.StatusServiceUnavailable)
			return
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintln(w, "ok")
		for _, warning := range r.Warnings {
			fmt.Fprintln(w, text.Line(warning))
		}
	}))
	mux.Handle("GET "+status.Path, withReport(func(w http.ResponseWriter, r *status.Report) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(r) // fails only if the client has gone
	}))
	mux.HandleFunc("GET "+status.AccessPath, func(w http.ResponseWriter, request *http.Request) {
		client, err := netip.ParseAddr(request.URL.Query().Get("address"))
		if err != nil {
			http.Error(w, "give an IP address, as in ?address=192.0.2.7", http.StatusBadRequest)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(access(client.Unmap().WithZone(""))) // as above
	})
	return mux
}
