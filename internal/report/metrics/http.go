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
	"xdpntp/internal/report/top"
	"xdpntp/internal/text"
)

const (
	maxHeaderBytes = 8 << 10
	requestTimeout = 5 * time.Second
)

// Sources is where the answers come from.
type Sources struct {
	Report  Reporter
	Access  func(netip.Addr) *status.Access
	History func(top.Question) *top.History
}

// Serve answers /metrics, /healthz, /status, /access and /top until the context ends.
func Serve(ctx context.Context, listener net.Listener, sources Sources) error {
	server := &http.Server{
		Handler:        http.MaxBytesHandler(handler(sources), 0),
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

// isFromHere reports whether a request comes from this host, which asks an address of its own from that address.
func isFromHere(request *http.Request) bool {
	from, err := netip.ParseAddrPort(request.RemoteAddr)
	to, isTCP := request.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return err == nil && isTCP && (from.Addr().IsLoopback() || from.Addr().Unmap() == to.AddrPort().Addr().Unmap())
}

func (s Sources) serveHistory(w http.ResponseWriter, request *http.Request) {
	question, err := top.ParseQuestion(request.URL.Query())
	switch {
	case !isFromHere(request):
		http.Error(w, "clients' addresses are given only to this host", http.StatusForbidden)
	case err != nil:
		http.Error(w, text.Line(text.Short(err.Error(), 200)), http.StatusBadRequest)
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(s.History(question)) // fails only if the client has gone
	}
}

func handler(sources Sources) http.Handler {
	report, access := sources.Report, sources.Access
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
	mux.HandleFunc("GET "+top.Path, sources.serveHistory)
	return mux
}
