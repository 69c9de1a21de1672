package clock

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"xdpntp/internal/protocol/ntp"
	"xdpntp/internal/protocol/ntpd"
)

// lister is a source that can say where it gets its time. What it cannot find out, it leaves empty.
type lister interface {
	upstreams(ctx context.Context) upstreams
}

// upstream is one of a time daemon's servers or reference clocks that it reaches.
type upstream struct {
	// address is not valid for a reference clock.
	address  netip.AddrPort
	followed bool
	poll     time.Duration
}

const maxWitnesses = 16

func gatherUpstreams(all []upstream) upstreams {
	u := upstreams{alone: len(all) == 0}
	if i := slices.IndexFunc(all, func(each upstream) bool { return each.followed }); i >= 0 {
		all[0], all[i] = all[i], all[0]
	}
	for _, each := range all {
		u.measuresEvery = cmp.Or(u.measuresEvery, each.poll)
		if each.address.Addr().IsGlobalUnicast() && len(u.servers) < maxWitnesses {
			u.servers = append(u.servers, each.address.String())
		}
	}
	return u
}

func (s *chronySource) upstreams(context.Context) upstreams {
	if s.conn == nil {
		return upstreams{}
	}
	var all []upstream
	sources, err := s.conn.Sources()
	if err != nil && s.followed.IsValid() { // `opencommands` may leave them out
		all = append(all, upstream{address: netip.AddrPortFrom(s.followed, ntp.Port)})
	}
	for _, source := range sources {
		if source.Reached && !source.Falseticker {
			all = append(all, upstream{netip.AddrPortFrom(source.Address, ntp.Port), source.Selected, source.Poll})
		}
	}
	return gatherUpstreams(all)
}

// upstreams never takes a reference ID for an address: for an IPv6 server it is a hash.
func (s *ntpSource) upstreams(ctx context.Context) upstreams {
	switch {
	case s.client == nil:
		return upstreams{}
	case !s.local:
		return upstreams{servers: []string{s.server.String()}, measuresEvery: remoteInterval}
	case s.previous.basis == byHiddenMeasurement:
		return s.observeNTPdRS(ctx)
	}
	var all []upstream
	peers, _ := ntpd.Peers(ctx, s.server, answerTimeout) // chronyd has no mode 6, and `noquery` refuses it
	for _, peer := range peers {
		all = append(all, upstream{peer.Address, peer.Selected, peer.Poll})
	}
	return gatherUpstreams(all)
}

// observeNTPdRS believes its socket only if that has the server which our source follows.
func (s *ntpSource) observeNTPdRS(ctx context.Context) upstreams {
	sources, _ := ntpd.Observe(ctx, ntpd.ObservationPath, answerTimeout) // it need not have one
	var all []upstream
	for _, source := range sources {
		followed := ntp.ReferenceIDOf(source.Address.Addr()) == s.previous.referenceID
		all = append(all, upstream{source.Address, followed, source.Poll / time.Duration(len(sources))})
	}
	if !slices.ContainsFunc(all, func(each upstream) bool { return each.followed }) {
		return upstreams{}
	}
	return gatherUpstreams(all)
}

func (s *search) upstreams(ctx context.Context) upstreams { return upstreamsOf(ctx, s.current) }

func (localSource) upstreams(context.Context) upstreams { return upstreams{alone: true} }

func upstreamsOf(ctx context.Context, s source) upstreams {
	if daemon, ok := s.(lister); ok {
		return daemon.upstreams(ctx)
	}
	return upstreams{}
}
