/* Handing a request to the queue's worker. */
#pragma once

#include <stdbool.h>

#include "packet.h"

/* Each hook's own file defines this. It returns REDIRECTED or RELAYED, or why not. */
static int send_to_worker(context_t *ctx, const struct packet *p, __u64 received_ns, __u8 flags);

/* A full AF_XDP ring drops silently, so the program keeps count of what is in
 * it. A request that only a worker can answer had better wait out a stall, and half
 * of the ring is kept for such requests.
 */
static __always_inline bool keeps_up(struct queue *q, __u64 limit, __u64 tai_ns, bool needs_worker)
{
	__u64 taken = READ_ONCE(q->taken);
	__s64 backlog = q->redirected - taken;

	if (backlog <= 0 || taken != q->seen_taken) {
		q->seen_taken = taken;
		q->progress_tai_ns = tai_ns;
	}
	if (needs_worker)
		return backlog < (__s64)limit;
	return backlog < (__s64)(limit / 2) && (__s64)(tai_ns - q->progress_tai_ns) < WORKER_PATIENCE_NS;
}

static __always_inline bool stamps_exhausted(void)
{
	const struct settings *s = array_at(&settings, 0);

	return s && READ_ONCE(s->stamps_exhausted);
}

/* Returns REDIRECTED if the worker can take a request, or why not. */
__noinline int find_worker(context_t *ctx, __u64 tai_ns, bool needs_worker)
{
	__u32 index = queue_of(ctx);
	struct queue *q = array_at(&queues, index);
	__u64 limit = q ? READ_ONCE(q->backlog_limit) : 0;

	/* The kernel would drop a frame that is too long for the worker's buffer. */
	if (!limit || !array_at(&sockets, index) || frame_length(ctx) > MAX_HANDOVER_LEN)
		return WORKER_ABSENT;
	if (!keeps_up(q, limit, tai_ns, needs_worker))
		return WORKER_BEHIND;
	return REDIRECTED;
}

/* The receive time travels in header fields that a reply does not need: gve has
 * no headroom to put it in, and ena, hv_netvsc and tun have no metadata.
 * internal/protocol/frame/handover.go reads it.
 *
 *     high half:  IPv4's ID and fragment offset, or IPv6's first word
 *     low half:   UDP's length and checksum
 *     flags:      the TTL, or the hop limit
 */
static __always_inline void write_handover(const struct packet *p, __u64 received_tai_ns, __u8 flags)
{
	__u32 *ip = p->ip, *udp = (void *)p->udp;

	if (p->ipv6) {
		ip[0] = received_tai_ns >> 32;
		((struct ipv6hdr *)ip)->hop_limit = flags;
	} else {
		ip[1] = received_tai_ns >> 32;
		((struct iphdr *)ip)->ttl = flags;
	}
	udp[1] = received_tai_ns;
}

static __always_inline enum event hand_over(context_t *ctx, const struct packet *p, __u64 received_ns, __u8 flags)
{
	struct queue *q = array_at(&queues, queue_of(ctx));
	enum event outcome = send_to_worker(ctx, p, received_ns, flags);

	/* XDP counts what it relays, so that the worker notices if the relay never gets that. */
	if (q && !p->relayed && (outcome == REDIRECTED || outcome == RELAYED))
		__sync_fetch_and_add(&q->redirected, 1);
	return outcome;
}
