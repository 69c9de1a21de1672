// SPDX-License-Identifier: MIT
/* The program at the tc ingress hook.
 *
 * It works on a copy of the frame's start: one that wrote in place would have the kernel
 * unshare every packet that comes by, the host's own too. The copy is made to look as XDP
 * would see the frame, with an Ethernet header, and with the tag that the kernel took off.
 */

#include "hook_tc.h"

#include <linux/pkt_cls.h>

#include "copy.h"
#include "delivery.h"
#include "serve.h"

#define MACS_LEN (2 * ETH_ALEN)
#define MAX_SEGMENTS 128 /* the kernel's UDP_MAX_SEGMENTS */

char licence_string[] SEC("license") = "Dual MIT/GPL";

/* The device is a tunnel, whose packets start with their IP header. */
const volatile bool on_tunnel;
const volatile bool kernel_has_ipsec;

/* Puts the whole frame in the worker's ring. A reply can still be made if that fails. */
static __always_inline int send_to_worker(context_t *ctx, const struct packet *p, __u64 received_ns, __u8 flags)
{
	void *ring = array_at(&rings, queue_of(ctx));
	__u64 copied = MAX_READ_LEN - p->added, length = frame_length(ctx);
	__be16 udp_length = p->udp->len;
	long error = 0;

	if (!ring)
		return WORKER_ABSENT;
	if (length > copied)
		error = load_bytes(ctx, copied, (void *)p->eth + MAX_READ_LEN, copy_length(length - copied, MAX_HANDOVER_LEN));
	if (error)
		return WORKER_ABSENT;
	write_handover(p, received_ns, flags);
	error = bpf_ringbuf_output(ring, p->eth, copy_length(length + p->added, COPY_ROOM), 0);
	if (!error)
		return REDIRECTED;
	p->udp->len = udp_length;
	return WORKER_BEHIND;
}

/* Only the kernel knows whether the device will finish the checksum, and send_reply() asks it. */
static __always_inline int device_finishes_checksum(context_t *ctx __attribute__((unused)),
						    const struct packet *p __attribute__((unused)))
{
	return false;
}

/* Moves the two MACs, which may overlap their new place. */
static __always_inline void move_macs(void *to, const void *from)
{
	__u32 words[MACS_LEN / 4];

#pragma unroll
	for (int i = 0; i < MACS_LEN / 4; i++)
		words[i] = ((const __u32 *)from)[i];
#pragma unroll
	for (int i = 0; i < MACS_LEN / 4; i++)
		((__u32 *)to)[i] = words[i];
}

/* It has no branch on the tag, so that the verifier has one path to follow. */
static __always_inline __u64 bytes_to_add(const context_t *ctx)
{
	__u64 tagged = ctx->vlan_present;

	asm volatile("" : "+r"(tagged));
	return on_tunnel ? ETH_HLEN : (tagged & 1) * sizeof(struct vlan_tag);
}

/* Fills in what the frame lacks, in front of its bytes in the copy. */
static __always_inline void complete_header(const context_t *ctx, void *copy)
{
	__be16 *after_macs = copy + MACS_LEN;

	if (on_tunnel) {
		__builtin_memset(copy, 0, MACS_LEN);
		after_macs[0] = ctx->protocol;
	} else if (ctx->vlan_present) {
		move_macs(copy, copy + sizeof(struct vlan_tag));
		after_macs[0] = ctx->vlan_proto;
		after_macs[1] = bpf_htons(ctx->vlan_tci);
	}
}

/* A neighbour's request may come with a note for the device to finish its checksum, and
 * the reply inherits that. So the reply gets the unfinished sum, and then a change that
 * finishes it, which the kernel makes only where there is no such note.
 */
static __always_inline int send_reply(context_t *ctx, const struct packet *p)
{
	void *copy = p->eth;
	__u16 finished = p->udp->check, unfinished = pseudo_header_sum(p);
	long error;

	p->udp->check = unfinished;
	if (!on_tunnel && ctx->vlan_present)
		move_macs(copy + sizeof(struct vlan_tag), copy);
	error = store_bytes(ctx, 0, copy + p->added, written_length(p));
	if (error)
		return TC_ACT_SHOT;
	error = bpf_l4_csum_replace(ctx, offset_of(p, &p->udp->check), (__u16)~unfinished, (__u16)~finished,
				    sizeof(finished) | BPF_F_MARK_MANGLED_0 | BPF_F_MARK_ENFORCE);
	if (error)
		return TC_ACT_SHOT;
	return bpf_redirect(ctx->ifindex, 0);
}

/* TC_ACT_UNSPEC leaves a packet to the next program, and then to the stack. */
static __always_inline int act(context_t *ctx, const struct packet *p, enum xdp_action action)
{
	switch (action) {
	case XDP_PASS:
		return TC_ACT_UNSPEC;
	case XDP_TX:
		return send_reply(ctx, p);
	default: /* a worker has its own copy */
		return TC_ACT_SHOT;
	}
}

/* Most of the host's own traffic is TCP, which is not worth a copy. */
static __always_inline bool is_tcp(const context_t *ctx)
{
	void *ip = (void *)(long)ctx->data + (on_tunnel ? 0 : ETH_HLEN);

	if (ip + sizeof(struct iphdr) > (void *)(long)ctx->data_end)
		return false;
	if (ctx->protocol == bpf_htons(ETH_P_IP))
		return ((const struct iphdr *)ip)->protocol == IPPROTO_TCP;
	return ctx->protocol == bpf_htons(ETH_P_IPV6) && ((const struct ipv6hdr *)ip)->nexthdr == IPPROTO_TCP;
}

static __always_inline int leave_to_host(enum reason why)
{
	pass(why);
	return TC_ACT_UNSPEC;
}

/* Makes the copy, and returns its protocol, or 0 for a packet that is not worth one. */
static __always_inline __be16 parse_copy(context_t *ctx, struct packet *p)
{
	__u64 added = bytes_to_add(ctx);
	__u64 length = copy_length(frame_length(ctx), MAX_READ_LEN - added);
	void *copy = array_at(&frame_copy, 0);
	__be16 protocol;
	long error;

	if (is_tcp(ctx) || !copy)
		return 0;
	error = load_bytes(ctx, 0, copy + added, length);
	if (error)
		return 0;
	complete_header(ctx, copy);
	protocol = parse_ethernet(p, copy, copy + added + length);
	p->added = added;
	return skip_vlan_tags(p, protocol);
}

/* IPsec gives a decrypted packet back to its device. A reply from here would leave in the clear. */
static __always_inline bool was_decrypted(context_t *ctx)
{
	struct bpf_xfrm_state state;

	return kernel_has_ipsec && !bpf_skb_get_xfrm_state(ctx, 0, &state, sizeof(state), 0);
}

/* Returns whether each of a batch's datagrams is let in. */
__noinline int judge_batch(context_t *ctx, const struct policy *policy, const struct delivery *d)
{
	__u64 tai_ns = bpf_ktime_get_tai_ns();

	for (__u32 i = 0; d && i <= MAX_SEGMENTS; i++) {
		__u8 flags;
		long ended = load_bytes(ctx, d->udp_offset + sizeof(struct udphdr) + i * ctx->gso_size, &flags, sizeof(flags));
		enum reason refusal;

		if (ended)
			return true;
		refusal = judge_delivery(policy, d, flags, tai_ns);
		if (refusal)
			return false;
		issue_receipt(&d->source, receipt_sender(flags, d->source_port), tai_ns, false);
	}
	return false;
}

/* GRO, or a neighbour's GSO, makes one packet of several datagrams. Only the stack can part them. */
__noinline int serve_batch(context_t *ctx)
{
	struct packet p;
	__be16 protocol = parse_copy(ctx, &p);
	enum reason why = NOT_NTP;
	struct delivery d;
	bool admitted;

	if (protocol)
		why = parse_udp(&p, protocol);
	if (why == FOR_PTP_PORT)
		why = IP_EXTRAS;
	if (!why)
		why = check_addresses(&p);
	if (why)
		return leave_to_host(why);
	d = (struct delivery){
		.source = source_of(&p), .udp_offset = offset_of(&p, p.udp), .source_port = p.udp->source, .ipv6 = p.ipv6
	};
	admitted = judge_batch(ctx, p.policy, &d);
	if (!admitted)
		return TC_ACT_SHOT;
	return leave_to_host(IP_EXTRAS);
}

/* This and serve_batch() are functions of their own, since together they would overflow the stack. */
__noinline int serve_single(context_t *ctx)
{
	struct packet p;
	__be16 protocol = parse_copy(ctx, &p);
	enum xdp_action action;

	if (!protocol)
		return leave_to_host(NOT_NTP);
	if (was_decrypted(ctx))
		return leave_to_host(IP_EXTRAS);
	action = serve(ctx, &p, protocol, true);
	return act(ctx, &p, action);
}

SEC("tc")
int xdpntp_tc(struct __sk_buff *ctx)
{
	if (ctx->gso_size)
		return serve_batch(ctx);
	return serve_single(ctx);
}

/* Uses up the receipt that XDP has left for the relay, if there is one, and notes its verdict. */
static __always_inline bool take_relay_receipt(struct packet *p)
{
	const __u8 verdicts[] = { 0, HANDOVER_EXCESS, HANDOVER_EXCESS | HANDOVER_KISS };
	struct address source = source_of(p);
	__u64 tai_ns = bpf_ktime_get_tai_ns();

#pragma unroll
	for (unsigned int i = 0; i < sizeof(verdicts); i++) {
		bool taken;

		p->verdict = verdicts[i];
		taken = take_receipt(&source, relay_sender(p, p->verdict), tai_ns);
		if (taken)
			return true;
	}
	return false;
}

/* The relay stands behind XDP, on a NIC whose receive timestamps are only to be had here.
 * It takes the workers' requests, and leaves all else alone.
 */
SEC("tc")
int ntp_relay(struct __sk_buff *ctx)
{
	struct packet p;
	__be16 protocol = parse_copy(ctx, &p);
	enum xdp_action action;
	enum reason why;

	if (!protocol || ctx->gso_size)
		return TC_ACT_UNSPEC;
	why = parse_udp(&p, protocol);
	if (why && why != FOR_PTP_PORT)
		return TC_ACT_UNSPEC;
	p.relayed = take_relay_receipt(&p);
	if (!p.relayed)
		return TC_ACT_UNSPEC;
	action = serve(ctx, &p, protocol, true);
	return act(ctx, &p, action);
}
