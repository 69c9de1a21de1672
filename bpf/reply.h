/* Turning a request into its reply, in place.
 * internal/protocol/ntp/reply.go and internal/protocol/frame are the Go twins.
 */
#pragma once

#include "census.h"
#include "pairs.h"
#include "request.h"

#define IP_DONT_FRAGMENT 0x4000
#define UPGRADE_MARKER ((__u64)UPGRADE_MARKER_HIGH << 32 | UPGRADE_MARKER_LOW)
#define LEAST_POLL (-LEAST_POLL_SHIFT)

/* One request's setting. */
struct exchange {
	const struct policy *policy;
	const struct clock_state *clock;
	/* sending_ns is the first reading of the clock. received_ns is the same, or the NIC's timestamp. */
	__u64 received_ns, sending_ns;
	__u64 hash; /* of the client */
	__u32 spent_ns; /* known to have passed since that reading */
	/* Over its client's rate, a request gets a basic reply or a kiss, and saves no pair. */
	bool excess, kiss;
};

/* Reading a word back just after writing a part of it stalls the processor, so
 * what the checksums cover is written in whole words.
 */
static __always_inline void write_first_word(struct ntp_header *ntp, __u8 flags, __u8 stratum,
					     __u8 poll, __u8 precision)
{
	*(__u32 *)ntp = flags | stratum << 8 | poll << 16 | (__u32)precision << 24;
}

/* Returns transmit, raised if need be to come after receive. */
static __always_inline __u64 after(__u64 receive, __u64 transmit)
{
	return (__s64)(transmit - receive) > 0 ? transmit : receive + (1 << MARK_BITS);
}

/* One reading serves a plain request, being about as far from its coming as from its reply's going.
 * Any more work takes microseconds when its tables have left the processor's caches, so the time since
 * that work started is added. Under load, another reading would cost more than it would gain.
 */
static __always_inline void note_time_spent(struct exchange *x, const struct cpu *cpu, __u64 started_ns)
{
	if (!is_busy(cpu))
		x->spent_ns = read_again(started_ns) - started_ns;
}

/* A reply's times, with their marks. */
struct times {
	__u64 receive, transmit;
	bool interleaved;
};

static __always_inline struct times basic_times(const struct exchange *x, __u64 now)
{
	__u64 sending_ns = x->sending_ns + x->spent_ns, transmit = now;

	if (sending_ns != x->received_ns)
		transmit = served_time(x->clock, sending_ns);
	return (struct times){ .receive = now | MARK_RECEIVE, .transmit = after(now, transmit) };
}

/* Saves this reply's pair, and gives it the transmit time of an earlier pair, if that is there. */
static __always_inline struct times interleaved_times(const struct exchange *x, __u64 now, __u64 earlier, bool vouched,
						      struct cpu *cpu)
{
	struct times t = { .receive = now | MARK_RECEIVE };
	__u64 previous = 0, sending_ns = x->sending_ns;
	int moved = NOT_SAVED;

	/* The table is seldom in the cache, so the clock is read after both sets have come. */
	fetch_pair(now);
	t.interleaved = take_pair(earlier, now, &previous);
	if (!is_busy(cpu))
		sending_ns = read_again(sending_ns);
	t.transmit = after(now, served_time(x->clock, sending_ns));
	/* A time that we do not vouch for now must not go out later in a reply that we do. */
	if (vouched)
		moved = save_pair(now, t.transmit);
	if (moved >= 0) {
		now += moved << MARK_BITS;
		t.receive = now | MARK_RECEIVE | MARK_SAVED;
		t.transmit = after(now, t.transmit);
		cpu->counters.events[PAIR_SAVED]++;
		cpu->counters.events[TX_XDP]++;
	}
	if (t.interleaved)
		t.transmit = previous;
	return t;
}

/* Returns whether the reply is interleaved. */
static __always_inline bool write_reply(struct ntp_header *ntp, const struct exchange *x, struct cpu *cpu,
					const bool wanted)
{
	const struct clock_state *s = x->clock;
	__u64 now = served_time(s, x->received_ns);
	__u8 leap = x->kiss ? LEAP_UNSYNCHRONISED : leap_indicator(s, x->received_ns);
	struct times t;

	/* A kiss has real timestamps: some clients set their clock from any reply. */
	write_first_word(ntp, leap << 6 | (ntp->flags & 0x38) | MODE_SERVER, x->kiss ? 0 : s->stratum,
			 ntp->poll > x->policy->min_poll ? ntp->poll : x->policy->min_poll, s->precision);
	ntp->root_delay = bpf_htonl(short_format(s->root_delay));
	ntp->root_dispersion = bpf_htonl(short_format(root_dispersion(s, x->received_ns)));
	ntp->reference_id = bpf_htonl(x->kiss ? KISS_RATE : s->reference_id);
	if (ntp->reference != bpf_cpu_to_be64(UPGRADE_MARKER) || !x->policy->v5)
		ntp->reference = bpf_cpu_to_be64(reference_time(s, now));

	if (wanted)
		t = interleaved_times(x, now, bpf_be64_to_cpu(ntp->origin), leap != LEAP_UNSYNCHRONISED, cpu);
	else
		t = basic_times(x, now);
	ntp->origin = t.interleaved ? ntp->receive : ntp->transmit;
	ntp->receive = bpf_cpu_to_be64(t.receive);
	ntp->transmit = bpf_cpu_to_be64(t.transmit);
	return t.interleaved;
}

/* Each returns the sum of the two addresses. */
static __always_inline __u64 turn_ipv4(struct iphdr *ip, __u32 traffic_class)
{
	__u32 *words = (void *)ip, first = (words[0] & ~bpf_htonl(0x00ff0000)) | traffic_class << 8;
	__u32 second = bpf_htonl(IP_DONT_FRAGMENT), third = bpf_htonl(REPLY_TTL << 24 | IPPROTO_UDP << 16);
	__u64 client = ip->saddr, server = ip->daddr;

	words[0] = first;
	words[1] = second;
	words[2] = third | (__u32)fold(client + server + first + second + third) << 16;
	ip->saddr = server;
	ip->daddr = client;
	return client + server;
}

static __always_inline __u64 turn_ipv6(struct ipv6hdr *ip, __u32 traffic_class)
{
	struct in6_addr client = ip->saddr;

	ip->saddr = ip->daddr;
	ip->daddr = client;
	*(__be32 *)ip = bpf_htonl(6 << 28 | traffic_class << 20); /* no flow label */
	ip->hop_limit = REPLY_TTL;
	return sum_words(&ip->saddr, 8);
}

/* Addresses the frame back to its sender, and returns the headers' share in UDP's checksum.
 * VLAN tags stay as they came.
 */
static __always_inline __u64 turn_around(const struct packet *p)
{
	__u64 client_mac = load_mac(p->eth->h_source);
	struct udphdr *udp = p->udp;
	__be16 client_port = udp->source;
	__u64 sum;

	store_mac(p->eth->h_source, load_mac(p->eth->h_dest));
	store_mac(p->eth->h_dest, client_mac);
	if (p->ipv6)
		sum = turn_ipv6(p->ip, p->policy->traffic_class);
	else
		sum = turn_ipv4(p->ip, p->policy->traffic_class);

	udp->source = udp->dest;
	udp->dest = client_port;
	return sum + bpf_htons(IPPROTO_UDP) + udp->source + udp->dest + 2 * udp->len;
}

/* sum is that of all but the NTP header. A checksum of 0 would mean that there is none. */
static __always_inline void write_checksum(const struct packet *p, __u64 sum)
{
	__u16 check;

	asm volatile("" ::: "memory"); /* reading the header back is quicker than keeping its fields */
	check = fold(sum + sum_words(p->ntp, sizeof(*p->ntp) / 4));
	p->udp->check = check ? check : 0xffff;
}
