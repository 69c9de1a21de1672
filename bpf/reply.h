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
	const struct clock_state *clock;
	/* Without the NIC's timestamp one clock reading serves for both: a
	 * second would cost as much as the time that passes between them.
	 */
	__u64 received_ns, sending_ns;
	bool kiss;
};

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
	bool interleaved = wants_interleaved(ntp) && !x->kiss &&
			   take_pair(bpf_be64_to_cpu(ntp->origin), now, &saved);

	ntp->flags = leap_indicator(s, x->received_ns) << 6 | (ntp->flags & 0x38) | MODE_SERVER;
	ntp->stratum = s->stratum;
	if (policy.rate_interval && ntp->poll < policy.min_poll)
		ntp->poll = policy.min_poll;
	ntp->precision = s->precision;
	ntp->root_delay = bpf_htonl(short_format(s->root_delay));
	ntp->root_dispersion = bpf_htonl(short_format(root_dispersion(s, x->received_ns)));
	ntp->reference_id = bpf_htonl(s->reference_id);
	if (!policy.v5 || ntp->reference != bpf_cpu_to_be64(UPGRADE_MARKER))
		ntp->reference = bpf_cpu_to_be64(reference_time(s, now));
	ntp->origin = interleaved ? ntp->receive : ntp->transmit;
	ntp->receive = bpf_cpu_to_be64(now | MARK_RECEIVE);
	ntp->transmit = bpf_cpu_to_be64(interleaved ? saved : transmit);
	if (x->kiss) { /* with real timestamps: some clients set their clock from any reply */
		ntp->flags |= LEAP_UNSYNCHRONISED << 6;
		ntp->stratum = 0;
		ntp->reference_id = bpf_htonl(KISS_RATE);
	}
	return interleaved;
}

/* Each returns the sum of the two addresses. */
static __always_inline __u64 turn_ipv4(struct iphdr *ip)
{
	__be32 client = ip->saddr;

	ip->saddr = ip->daddr;
	ip->daddr = client;
	ip->tos = 0;
	ip->id = 0;
	ip->frag_off = bpf_htons(IP_DONT_FRAGMENT);
	ip->ttl = REPLY_TTL;
	ip->check = 0;
	ip->check = fold(sum_words(ip, 5));
	return sum_words(&ip->saddr, 2);
}

static __always_inline __u64 turn_ipv6(struct ipv6hdr *ip)
{
	struct in6_addr client = ip->saddr;

	ip->saddr = ip->daddr;
	ip->daddr = client;
	*(__be32 *)ip = bpf_htonl(6 << 28); /* no traffic class, no flow label */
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
	sum += p->ipv6 ? turn_ipv6(p->ip) : turn_ipv4(p->ip);

	udp->source = udp->dest;
	udp->dest = client_port;
	sum += bpf_htons(IPPROTO_UDP) + udp->source + udp->dest + 2 * udp->len;
	udp->check = fold(sum + sum_words(p->ntp, sizeof(*p->ntp) / 4)) ?: 0xffff;
}
