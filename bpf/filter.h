/* The filter: a netfilter program that judges what Linux is about to deliver to
 * the host's time daemon, unless XDP has. It runs after NAT and the firewall, and
 * never sees forwarded traffic. userspace/internal/udp does the same for our own socket.
 */
#pragma once

#include "delivery.h"

#define NF_DROP 0
#define NF_ACCEPT 1
#define MAX_EXTENSION_HEADERS 32
#define FRAGMENT_OFFSET_MASK 0xfff8

/* The kernel's structs. The loader finds these fields in them by name. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct net_device {
	int ifindex;
};

struct nf_hook_state {
	struct net_device *in;
};

struct bpf_nf_ctx {
	const struct nf_hook_state *state;
	struct __sk_buff *skb;
};
#pragma clang attribute pop

extern int bpf_dynptr_from_skb(struct __sk_buff *skb, __u64 flags, struct bpf_dynptr *bytes) __ksym;

/* The devices that get their frames from a served interface. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ADDRESSES);
	__type(key, __u32);
	__type(value, __u8);
} served_devices SEC(".maps");

/* 1 for the addresses that are served, and 0 for those among them that are left alone. */
struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__uint(max_entries, MAX_ADDRESSES);
	__type(key, struct prefix);
	__type(value, __u8);
} served_ranges SEC(".maps");

enum finding { IS_UDP, IS_OTHER, IS_HIDDEN };

struct extension_header {
	__u8 next, length;
	union {
		__be16 fragment_offset;
		struct {
			__u8 routing_type, segments_left;
		};
	};
};

/* Linux reads IPv6's extension headers, and reassembles, only after this hook.
 * Without its first fragment, a packet is never delivered.
 */
static __always_inline enum finding skip_extension_headers(struct bpf_dynptr *bytes, __u8 next, __u32 *offset)
{
	for (int i = 0; i < MAX_EXTENSION_HEADERS; i++) {
		struct extension_header header;
		long error;

		if (next == IPPROTO_UDP)
			return IS_UDP;
		if (next != IPPROTO_HOPOPTS && next != IPPROTO_DSTOPTS && next != IPPROTO_ROUTING &&
		    next != IPPROTO_FRAGMENT)
			return IS_OTHER;
		error = bpf_dynptr_read(&header, sizeof(header), bytes, *offset, 0);
		if (error)
			return IS_HIDDEN;
		if (next == IPPROTO_FRAGMENT && header.fragment_offset & bpf_htons(FRAGMENT_OFFSET_MASK))
			return IS_OTHER;
		if (next == IPPROTO_ROUTING && header.segments_left) /* it is to be sent on */
			return IS_OTHER;
		*offset += next == IPPROTO_FRAGMENT ? 8 : 8 * (header.length + 1);
		next = header.next;
	}
	return IS_HIDDEN;
}

static __always_inline enum finding find_udp(struct bpf_dynptr *bytes, struct delivery *d)
{
	struct ipv6hdr ip6;
	struct iphdr ip4;
	long error = bpf_dynptr_read(&ip4, sizeof(ip4), bytes, 0, 0);

	if (error)
		return IS_OTHER;
	d->ipv6 = ip4.version == 6;
	if (!d->ipv6) {
		d->source = mapped(ip4.saddr);
		d->destination = mapped(ip4.daddr);
		d->udp_offset = 4 * ip4.ihl;
		return ip4.protocol == IPPROTO_UDP ? IS_UDP : IS_OTHER;
	}
	error = bpf_dynptr_read(&ip6, sizeof(ip6), bytes, 0, 0);
	if (error)
		return IS_OTHER;
	__builtin_memcpy(&d->source, &ip6.saddr, sizeof(d->source));
	__builtin_memcpy(&d->destination, &ip6.daddr, sizeof(d->destination));
	d->udp_offset = sizeof(ip6);
	return skip_extension_headers(bytes, ip6.nexthdr, &d->udp_offset);
}

static __always_inline bool is_served(__u32 ifindex, const struct delivery *d)
{
	struct prefix key = { .length = 8 * (sizeof(key) - sizeof(key.length)), .ipv6 = d->ipv6 };
	const __u8 *served;

	__builtin_memcpy(key.address, &d->destination, sizeof(key.address));
	served = bpf_map_lookup_elem(&served_ranges, &key);
	return served && *served && bpf_map_lookup_elem(&served_devices, &ifindex);
}

/* Reads the first byte of the NTP packet in a datagram for the PTP port, if there is one. */
static __always_inline bool read_wrapped(const struct policy *policy, struct bpf_dynptr *bytes, __u32 at, __u32 length, __u8 *flags)
{
	struct ptp_start message = { .type = 0 };
	struct wrapped wrapped = { .offset = 0 };
	long error = bpf_dynptr_read(&message, ptp_start_length(length), bytes, at, 0);
	enum reason why;

	if (error)
		return true; /* a fragment that hides it */
	why = unwrap(policy, &message, length, &wrapped);
	if (why)
		return false;
	*flags = wrapped.flags;
	return true;
}

SEC("netfilter")
int xdpntp_filter(struct bpf_nf_ctx *ctx)
{
	const struct policy *policy = current_policy();
	struct udphdr udp = { .source = 0 };
	struct bpf_dynptr bytes;
	enum finding finding;
	struct delivery d = { .ipv6 = false };
	__u8 flags = MODE_CONTROL;
	__u32 payload;
	__u64 tai_ns;
	bool over_ptp, judged, has_ntp = true;
	long error;
	enum reason refusal;

	if (!policy || !(policy->restricts || policy->drop_control))
		return NF_ACCEPT;
	error = bpf_dynptr_from_skb(ctx->skb, 0, &bytes);
	if (error)
		return NF_ACCEPT;
	finding = find_udp(&bytes, &d);
	if (finding == IS_OTHER)
		return NF_ACCEPT;
	if (finding == IS_UDP)
		error = bpf_dynptr_read(&udp, sizeof(udp), &bytes, d.udp_offset, 0);
	if (error)
		return NF_ACCEPT;
	over_ptp = is_ptp_port(policy, udp.dest);
	if (!over_ptp && (policy->own_socket || (finding == IS_UDP && udp.dest != policy->port)))
		return NF_ACCEPT;
	if (!is_served(ctx->state->in->ifindex, &d))
		return NF_ACCEPT;
	/* A packet that hides its payload, as in a later fragment, is taken for the worst. */
	payload = d.udp_offset + sizeof(udp);
	if (over_ptp)
		has_ntp = read_wrapped(policy, &bytes, payload, bpf_ntohs(udp.len) - sizeof(udp), &flags);
	else if (finding == IS_UDP)
		error = bpf_dynptr_read(&flags, sizeof(flags), &bytes, payload, 0);
	if (!has_ntp)
		return NF_ACCEPT;
	if (error)
		flags = MODE_CONTROL;

	tai_ns = bpf_ktime_get_tai_ns();
	judged = take_receipt(&d.source, receipt_sender(flags, udp.source), tai_ns);
	if (judged)
		return NF_ACCEPT;
	d.source_port = udp.source;
	refusal = judge_delivery(policy, &d, flags, tai_ns);
	return refusal ? NF_DROP : NF_ACCEPT;
}
