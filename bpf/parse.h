/* From a frame to a UDP datagram for our port at an address of this host.
 * internal/protocol/frame is the Go twin.
 */
#pragma once

#include "ptp.h"

#define IP_FRAGMENT_MASK 0x3fff
#define MAX_VLAN_TAGS 2
#define VLAN_ID_MASK 0xfff
/* The most that stands in front of a payload. */
#define MAX_HEADERS_LEN \
	(ETH_HLEN + MAX_VLAN_TAGS * sizeof(struct vlan_tag) + sizeof(struct ipv6hdr) + sizeof(struct udphdr))

/* Beside the reasons: a datagram for the PTP port, which may have NTP in it. */
#define FOR_PTP_PORT ((enum reason)(COUNTER_SLOTS + 1))

struct vlan_tag {
	__be16 id;
	__be16 protocol;
};

static __always_inline enum reason parse_ipv4(struct packet *p)
{
	struct iphdr *ip = p->ip;

	if ((void *)(ip + 1) > p->end || ip->version != 4 || ip->protocol != IPPROTO_UDP)
		return NOT_NTP;
	if (ip->ihl != 5 || ip->frag_off & bpf_htons(IP_FRAGMENT_MASK))
		return IP_EXTRAS;
	p->udp = (void *)(ip + 1);
	p->ipv6 = false;
	return NONE;
}

static __always_inline enum reason parse_ipv6(struct packet *p)
{
	struct ipv6hdr *ip = p->ip;

	if ((void *)(ip + 1) > p->end || ip->version != 6)
		return NOT_NTP;
	switch (ip->nexthdr) {
	case IPPROTO_UDP:
		break;
	case IPPROTO_HOPOPTS:
	case IPPROTO_ROUTING:
	case IPPROTO_FRAGMENT:
	case IPPROTO_DSTOPTS:
		return IP_EXTRAS;
	default:
		return NOT_NTP;
	}
	p->udp = (void *)(ip + 1);
	p->ipv6 = true;
	return NONE;
}

/* Returns the frame's protocol, or 0. */
static __always_inline __be16 parse_ethernet(struct packet *p, void *start, void *end)
{
	*p = (struct packet){ .end = end, .eth = start };
	p->ip = p->eth + 1;
	/* That is h_proto, which clang would load a byte at a time. */
	return p->ip > p->end ? 0 : ((const __be16 *)p->ip)[-1];
}

/* It is a function of its own, so that the verifier does not follow each kind of tag through the program. */
__noinline int append_tag(__u32 vlan, __u32 id, __u32 protocol)
{
	if (!id)
		return vlan;
	if (protocol == bpf_htons(ETH_P_8021AD))
		id |= VLAN_SERVICE_TAG;
	return vlan << 16 | id;
}

/* Returns the protocol within any tags, or 0. */
static __always_inline __be16 skip_vlan_tags(struct packet *p, __be16 protocol)
{
#pragma unroll
	for (int i = 0; i < MAX_VLAN_TAGS; i++) {
		struct vlan_tag *tag = p->ip;
		__u32 id;

		if (protocol != bpf_htons(ETH_P_8021Q) && protocol != bpf_htons(ETH_P_8021AD))
			break;
		if ((void *)(tag + 1) > p->end)
			return 0;
		id = bpf_ntohs(tag->id) & VLAN_ID_MASK;
		p->vlan = append_tag(p->vlan, id, protocol);
		protocol = tag->protocol;
		p->ip = tag + 1;
	}
	return protocol;
}

static __always_inline enum reason parse_udp(struct packet *p, __be16 protocol)
{
	enum reason reason = NOT_NTP;

	if (protocol == bpf_htons(ETH_P_IP))
		reason = parse_ipv4(p);
	else if (protocol == bpf_htons(ETH_P_IPV6))
		reason = parse_ipv6(p);
	if (reason)
		return reason;

	p->ntp = (void *)(p->udp + 1);
	if ((void *)p->ntp > p->end)
		return NOT_NTP;
	p->policy = current_policy();
	if (!p->policy)
		return NOT_NTP;
	if (likely(p->udp->dest == p->policy->port))
		return NONE;
	return is_ptp_port(p->policy, p->udp->dest) ? FOR_PTP_PORT : NOT_NTP;
}

static __always_inline enum reason check_headers(struct packet *p)
{
	const struct ipv6hdr *ip6 = p->ip;
	const struct iphdr *ip4 = p->ip;
	int length = p->ipv6 ? bpf_ntohs(ip6->payload_len) : bpf_ntohs(ip4->tot_len) - (int)sizeof(*ip4);
	int datagram = bpf_ntohs(p->udp->len);

	if (datagram > length || datagram <= (int)sizeof(*p->udp) || (void *)p->ntp + 1 > p->end)
		return MALFORMED;
	if (unlikely(datagram < length)) /* Linux trims the rest, and delivers it */
		p->left_to_host = MALFORMED;
	p->flags = p->ntp->flags;
	/* The UDP checksum is not verified: from a neighbour on this machine it
	 * may hold only the pseudo-header's sum.
	 */
	if (p->ipv6 && !p->udp->check)
		return MALFORMED;
	if (!p->ipv6 && fold(sum_words(p->ip, 5)))
		return MALFORMED;
	return NONE;
}

static __always_inline bool ipv4_can_take_reply(const struct iphdr *ip, __be32 broadcast)
{
	__u8 first = bpf_ntohl(ip->saddr) >> 24;

	return first != 0 && first != 127 && first >> 4 != 0xe && ip->saddr != INADDR_BROADCAST &&
	       ip->saddr != broadcast && ip->saddr != ip->daddr;
}

static __always_inline bool ipv6_can_take_reply(const struct ipv6hdr *ip)
{
	const __u64 *from = (const void *)&ip->saddr, *to = (const void *)&ip->daddr;

	/* ::/64 holds the unspecified, loopback and IPv4-mapped addresses. */
	return from[0] && ip->saddr.s6_addr[0] != 0xff && (from[0] != to[0] || from[1] != to[1]);
}

static __always_inline struct address mapped(__be32 ipv4)
{
	return (struct address){ { 0, (__u64)ipv4 << 32 | bpf_htonl(0xffff) } };
}

static __always_inline struct address source_of(const struct packet *p)
{
	const struct ipv6hdr *ip6 = p->ip;
	const struct iphdr *ip4 = p->ip;

	return p->ipv6 ? *(const struct address *)&ip6->saddr : mapped(ip4->saddr);
}

static __always_inline struct address destination_of(const struct packet *p)
{
	const struct ipv6hdr *ip6 = p->ip;
	const struct iphdr *ip4 = p->ip;

	return p->ipv6 ? *(const struct address *)&ip6->daddr : mapped(ip4->daddr);
}

static __always_inline const struct address_owner *find_owner(const struct packet *p)
{
	struct vlan_address key = { .address = destination_of(p), .vlan = p->vlan };
	const struct address_owner *owner;

	if (p->ipv6 && !key.address.halves[0]) /* an IPv4-mapped address has no place on the wire */
		return NULL;
	if (!p->vlan)
		return bpf_map_lookup_elem(&addresses, &key.address);
	owner = bpf_map_lookup_elem(&vlan_addresses, &key);
	if (owner)
		return owner;
	key.vlan = ANY_VLAN;
	return bpf_map_lookup_elem(&vlan_addresses, &key);
}

static __always_inline bool is_first_address(const struct packet *p, const struct local *local)
{
	const __u64 *to = (const void *)&((const struct ipv6hdr *)p->ip)->daddr;
	const __u64 *ours = local->ipv6.halves;

	if (p->ipv6)
		return to[0] == ours[0] && to[1] == ours[1] && to[0];
	return ((const struct iphdr *)p->ip)->daddr == local->ipv4 && local->ipv4;
}

static __always_inline enum reason check_destination(struct packet *p, __be32 *broadcast)
{
	const struct settings *s = array_at(&settings, 0);
	__u64 mac = load_mac(p->eth->h_dest);
	const struct address_owner *owner;
	const struct local *local;

	if (!s)
		return NOT_LOCAL;
	local = &s->slots[READ_ONCE(s->generation) % CLOCK_SLOTS];
	*broadcast = local->broadcast;
	if (likely(!p->vlan && mac == local->mac && is_first_address(p, local)))
		return NONE;

	owner = find_owner(p);
	if (!owner || (mac != local->mac && mac != owner->mac))
		return NOT_LOCAL;
	p->looked_up = true;
	*broadcast = owner->broadcast;
	if (owner->on_vlan) /* a reply might leave without its tag */
		p->left_to_host = VLAN_STRIPPED;
	return NONE;
}

/* Checks that the packet is for this host, and that a reply can go back. */
static __always_inline enum reason check_addresses(struct packet *p)
{
	const struct ipv6hdr *ip6 = p->ip;
	const struct iphdr *ip4 = p->ip;
	__be32 broadcast = 0;
	enum reason why = check_destination(p, &broadcast);

	if (why)
		return why;
	if (p->eth->h_source[0] & 1 || !p->udp->source)
		return BAD_SOURCE;
	if (p->ipv6)
		return ipv6_can_take_reply(ip6) ? NONE : BAD_SOURCE;
	return ipv4_can_take_reply(ip4, broadcast) ? NONE : BAD_SOURCE;
}
