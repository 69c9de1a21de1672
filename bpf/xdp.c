// SPDX-License-Identifier: MIT
/* The program at the XDP hook, and the filter. */

#include "hook_xdp.h"

#include "copy.h"
#include "filter.h"
#include "plain.h"

char licence_string[] SEC("license") = "Dual MIT/GPL";

/* Gives bpf2go the types that no map mentions. */
const enum constant *export_constant __attribute__((unused));
const enum reason *export_reason __attribute__((unused));
const enum event *export_event __attribute__((unused));
const enum hook *export_hook __attribute__((unused));

const volatile bool in_generic_mode;

/* Where the NIC's timestamp is only to be had at the tc hook, the request goes on to the relay there. */
static __always_inline int send_to_worker(context_t *ctx, const struct packet *p, __u64 received_ns, __u8 flags)
{
	const struct queue *q = array_at(&queues, queue_of(ctx));
	long action;

	if (q && READ_ONCE(q->relayed)) {
		struct address source = source_of(p);

		issue_receipt(&source, relay_sender(p, flags), received_ns, false);
		return RELAYED;
	}
	action = bpf_redirect_map(&sockets, queue_of(ctx), XDP_PASS);
	if (action != XDP_REDIRECT)
		return WORKER_ABSENT;
	write_handover(p, received_ns, flags);
	return REDIRECTED;
}

/* Returns whether a datagram of whole words has its pseudo-header's sum for a checksum, and
 * not by chance. It is a function of its own, so that the verifier goes through it once.
 */
__noinline int is_unfinished(context_t *ctx, __u32 at, __u32 length, __u32 check, __u32 pseudo_header)
{
	__u64 sum = pseudo_header;

	if (check != pseudo_header)
		return false;
	for (__u32 done = 0; done < MAX_HANDOVER_LEN && done < length; done += 4) {
		__u32 word = 0;

		load_bytes(ctx, at + done, &word, sizeof(word));
		sum += word;
	}
	return fold(sum) != 0;
}

/* In generic mode a neighbour's request may have only its pseudo-header's sum, with
 * a note for the device to finish that. The reply inherits the note, unseen.
 */
static __always_inline int device_finishes_checksum(context_t *ctx, const struct packet *p)
{
	if (!in_generic_mode)
		return false;
	return is_unfinished(ctx, offset_of(p, p->udp), bpf_ntohs(p->udp->len), p->udp->check, pseudo_header_sum(p));
}

/* mlx5 with jumbo frames puts not even the Ethernet header where the program can read it. */
static __always_inline bool is_scattered(context_t *ctx)
{
	__u64 linear = (void *)(long)ctx->data_end - (void *)(long)ctx->data;

	return linear < MAX_WRITTEN_LEN && frame_length(ctx) > linear;
}

/* Pulling the bytes forward would be quicker, but some drivers crash when a program changes the fragments. */
static __always_inline int serve_copy(context_t *ctx, const bool reads_nic)
{
	__u64 length = copy_length(frame_length(ctx), MAX_READ_LEN);
	void *copy = array_at(&frame_copy, 0);
	struct packet p;
	__be16 protocol;
	int action;
	long error;

	if (!copy)
		return pass(NOT_NTP);
	error = load_bytes(ctx, 0, copy, length);
	if (error)
		return pass(NOT_NTP);
	protocol = parse_ethernet(&p, copy, copy + length);
	protocol = skip_vlan_tags(&p, protocol);
	action = serve(ctx, &p, protocol, reads_nic);
	if (action != XDP_TX && action != XDP_REDIRECT)
		return action;
	error = store_bytes(ctx, 0, copy, written_length(&p));
	return error ? XDP_ABORTED : action;
}

/* Returns a verdict as it is. A reply leaves without whatever followed its request in the frame, such as the X550's timestamp. */
static __always_inline int trim_reply(context_t *ctx, const struct packet *p, int action)
{
	__s64 spare;

	if (action != XDP_TX)
		return action;
	spare = offset_of(p, p->end) - offset_of(p, p->udp) - bpf_ntohs(p->udp->len);
	if (unlikely(spare > 0) && frame_length(ctx) == offset_of(p, p->end))
		bpf_xdp_adjust_tail(ctx, -spare);
	return XDP_TX;
}

/* Whether a frame would be a plain request, with an IP header of some length. */
static __always_inline bool looks_plain(const struct packet *p, const __u64 ip_length)
{
	const struct udphdr *udp = p->ip + ip_length;
	const void *end = (void *)(udp + 1) + sizeof(struct ntp_header);

	return end <= p->end && is_plain(udp);
}

static __always_inline __be16 parse_frame(context_t *ctx, struct packet *p)
{
	return parse_ethernet(p, (void *)(long)ctx->data, (void *)(long)ctx->data_end);
}

/* Every call is inlined, so each family's plain requests get a copy of the code with constant offsets. */
static __always_inline int try_plain(context_t *ctx, const bool reads_nic)
{
	struct packet p;
	__be16 protocol = parse_frame(ctx, &p);
	int action;

	if (protocol == bpf_htons(ETH_P_IP) && looks_plain(&p, sizeof(struct iphdr))) {
		action = serve_plain(ctx, &p, bpf_htons(ETH_P_IP), reads_nic);
		return trim_reply(ctx, &p, action);
	}
	if (protocol == bpf_htons(ETH_P_IPV6) && looks_plain(&p, sizeof(struct ipv6hdr))) {
		action = serve_plain(ctx, &p, bpf_htons(ETH_P_IPV6), reads_nic);
		return trim_reply(ctx, &p, action);
	}
	return UNDECIDED;
}

static __always_inline int serve_frame(context_t *ctx, const bool reads_nic)
{
	int action = try_plain(ctx, reads_nic);
	struct packet p;
	__be16 protocol;

	if (likely(action != UNDECIDED))
		return action;
	asm volatile("" ::: "memory"); /* so that the short way keeps nothing for the long one */
	if (is_scattered(ctx))
		return serve_copy(ctx, reads_nic);
	protocol = parse_frame(ctx, &p);
	protocol = skip_vlan_tags(&p, protocol);
	action = serve(ctx, &p, protocol, reads_nic);
	return trim_reply(ctx, &p, action);
}

SEC("xdp.frags")
int xdpntp(struct xdp_md *ctx)
{
	return serve_frame(ctx, false);
}

/* Only a program that is bound to one device, in native mode, may so much as
 * mention the NIC's timestamps.
 */
SEC("xdp.frags")
int xdpntp_bound(struct xdp_md *ctx)
{
	return serve_frame(ctx, true);
}
