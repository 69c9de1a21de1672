package top

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"xdpntp/maps"
)

var (
	start  = time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)
	policy = maps.Summary{Prefix4: 32, Prefix6: 64}
)

func sampleFrom(n uint32) maps.Sample {
	return maps.Sample{Client: netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, n))), Weight: 1, Mode: 3}
}

func TestAbusersAreFoundAmongAMillionSources(t *testing.T) {
	const flooder, steady, network, seconds = 0xc6130001, 0xc6130101, 0xc6130200, 100
	var record Record
	r := rand.New(rand.NewPCG(1, 0))
	for second := range uint32(seconds) {
		var samples []maps.Sample
		for range 10_000 {
			samples = append(samples, sampleFrom(r.Uint32()>>1))
		}
		for i := range uint32(3 * 256) {
			samples = append(samples, sampleFrom(network+i%256))
		}
		for range 20 {
			samples = append(samples, sampleFrom(steady))
		}
		for i := 0; second == 30 && i < 4000; i++ {
			s := sampleFrom(flooder)
			s.Weight, s.Refused = 10, i >= 10
			samples = append(samples, s)
		}
		r.Shuffle(len(samples), func(i, j int) { samples[i], samples[j] = samples[j], samples[i] })
		record.Add(samples, start.Add(time.Duration(second)*time.Second))
	}
	now, burst := start.Add(seconds*time.Second), start.Add(30*time.Second)
	for _, since := range []time.Duration{time.Hour, MaxSince} {
		h := record.Answer(Question{since, ByClient, 2}, policy, now)
		want := Sender{sampleFrom(flooder).Client, netip.MustParsePrefix("198.19.0.1/32"), 40_000, 100, 40_000, burst, burst, 4000}
		if h.Clients[0] != want || h.Clients[1].Address != sampleFrom(steady).Client || h.Clients[1].Requests < 1900 || h.Requests != seconds*10_788+40_000 {
			t.Errorf("since %s: %+v", since, h)
		}
		h = record.Answer(Question{since, ByNetwork, 1}, policy, now)
		if first := h.Clients[0]; first.Prefix.String() != "198.19.2.0/24" || first.Requests != seconds*768 || first.Peak != 768 {
			t.Errorf("since %s: %+v", since, h)
		}
	}
	if h := record.Answer(Question{30 * time.Second, ByClient, 1}, policy, now); h.Clients[0].Address != sampleFrom(steady).Client {
		t.Errorf("the last minute has %+v", h)
	}
}

func TestTheRecordIsSmallAndForgets(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	before, record, now := heap(), new(Record), start
	r := rand.New(rand.NewPCG(2, 0))
	for period := range 400 {
		samples := make([]maps.Sample, 300)
		if period == 399 {
			samples = make([]maps.Sample, 50_000)
		}
		for i := range samples {
			samples[i] = sampleFrom(r.Uint32())
		}
		now = now.Add(time.Minute)
		if period < 300 {
			now = now.Add(time.Hour)
		}
		record.Add(samples, now)
	}
	if size := heap() - before; size > 5<<20 {
		t.Errorf("it takes %d bytes", size)
	}
	if h := record.Answer(Question{MaxSince, ByClient, 5}, policy, now.Add(MaxSince+2*time.Hour)); len(h.Clients) != 0 {
		t.Errorf("a week later it has %+v", h)
	}
}

func TestThinningKeepsEachSendersShare(t *testing.T) {
	// One is counted exactly, and two are sampled at different rates, as on three CPUs.
	weights := []uint32{1, 64, 1024}
	r := rand.New(rand.NewPCG(1, 0))
	var samples []maps.Sample
	sent, counted := make(map[netip.Addr]float64), make(map[netip.Addr]float64)
	for range 300_000 {
		n := r.Uint32N(3)
		s := sampleFrom(n)
		s.Weight = weights[n]
		samples = append(samples, s)
		sent[s.Client] += float64(s.Weight)
	}
	kept := thinned(samples, 30_000)
	for _, s := range kept {
		counted[s.Client] += float64(s.Weight)
	}
	for client, want := range sent {
		if ratio := counted[client] / want; ratio < 0.93 || ratio > 1.07 {
			t.Errorf("%s sent %.0f, and is counted for %.0f", client, want, counted[client])
		}
	}
	if exact := sampleFrom(0).Client; counted[exact] != sent[exact] || len(kept) > len(samples)*2/5+len(samples)/100 {
		t.Errorf("%d samples are kept, and %.0f of the first sender's %.0f requests", len(kept), counted[exact], sent[exact])
	}
}
