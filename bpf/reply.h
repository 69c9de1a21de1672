/* Turning a request into its reply, in place.
 * internal/ntp/reply.go and internal/frame are the Go twins.
 */
#pragma once

#include "pairs.h"
#include "request.h"

#define IP_DONT_FRAGMENT 0x4000
#define UPGRADE_MARKER ((__u64)UPGRADE_MARKER_HIGH << 32 | UPGRADE_MARKER_LOW)
#define LEAST_POLL (-LEAST_POLL_SHIFT)

/* One request's setting. */
struct exchange {
	const struct policy *policy;
	const struct clock_state *clock;
	/* Without the NIC's timestamp one clock reading serves for both: a
	 * second would cost as much as the time that passes between them.
	 */
	__u64 received_ns, sending_ns;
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

/* The transmit time of a basic reply, which comes after its receive time. */
static __always_inline __u64 sending_time(const struct exchange *x, __u64 now)
{
	__u64 transmit = x->sending_ns == x->received_ns ? now : served_time(x->clock, x->sending_ns);

	return (__s64)(transmit - now) > 0 ? transmit : now + (1 << MARK_BITS);
}

/* Returns whether the reply is interleaved. */
static __always_inline bool write_reply(struct ntp_header *ntp, const struct exchange *x)
{
	const struct clock_state *s = x->clock;
	__u64 now = served_time(s, x->received_ns), transmit = sending_time(x, now), saved;
	__u8 leap = x->kiss ? LEAP_UNSYNCHRONISED : leap_indicator(s, x->received_ns);
	bool interleaved = wants_interleaved(ntp) && !x->excess &&
			   take_pair(bpf_be64_to_cpu(ntp->origin), now, &saved);

	/* A kiss has real timestamps: some clients set their clock from any reply. */
	write_first_word(ntp, leap << 6 | (ntp->flags & 0x38) | MODE_SERVER, x->kiss ? 0 : s->stratum,
			 ntp->poll > x->policy->min_poll ? ntp->poll : x->policy->min_poll, s->precision);
	ntp->root_delay = bpf_htonl(short_format(s->root_delay));
	ntp->root_dispersion = bpf_htonl(short_format(root_dispersion(s, x->received_ns)));
	ntp->reference_id = bpf_htonl(x->kiss ? KISS_RATE : s->reference_id);
	if (ntp->reference != bpf_cpu_to_be64(UPGRADE_MARKER) || !x->policy->v5)
		ntp->reference = bpf_cpu_to_be64(reference_time(s, now));
	ntp->origin = interleaved ? ntp->receive : ntp->transmit;
	ntp->receive = bpf_cpu_to_be64(now | MARK_RECEIVE);
	ntp->transmit = bpf_cpu_to_be64(interleaved ? saved : transmit);
	return interleaved;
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

/* Addresses the frame back to its sender. VLAN tags stay as they came.
 * sum is that of whatever follows the NTP header.
 */
static __always_inline void turn_around(const struct packet *p, __u64 sum)
{
	__u64 client_mac = load_mac(p->eth->h_source);
	struct udphdr *udp = p->udp;
	__be16 client_port = udp->source;

	store_mac(p->eth->h_source, load_mac(p->eth->h_dest));
	store_mac(p->eth->h_dest, client_mac);
	sum += p->ipv6 ? turn_ipv6(p->ip, p->policy->traffic_class) : turn_ipv4(p->ip, p->policy->traffic_class);

	udp->source = udp->dest;
	udp->dest = client_port;
	sum += bpf_htons(IPPROTO_UDP) + udp->source + udp->dest + 2 * udp->len;
	udp->check = fold(sum + sum_words(p->ntp, sizeof(*p->ntp) / 4)) ?: 0xffff;
}
