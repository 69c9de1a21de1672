/* Handing a request to the queue's AF_XDP worker. */
#pragma once

#include <stdbool.h>

#include "maps.h"

/* A full ring drops silently, so the program keeps count of what is in it.
 * A request that only a worker can answer had better wait out a stall.
 */
static __always_inline bool keeps_up(struct queue *q, __u64 limit, __u64 tai_ns, bool can_wait)
{
	__u64 taken = READ_ONCE(q->taken);
	__s64 backlog = q->redirected - taken;

	if (backlog <= 0 || taken != q->seen_taken) {
		q->seen_taken = taken;
		q->progress_tai_ns = tai_ns;
	}
	return backlog < (__s64)limit &&
	       (can_wait || (__s64)(tai_ns - q->progress_tai_ns) < WORKER_PATIENCE_NS);
}

/* Returns REDIRECTED with the redirect set up, or why not, with the frame
 * untouched.
 */
static __always_inline enum event find_worker(struct xdp_md *ctx, __u64 tai_ns, bool can_wait)
{
	__u32 index = ctx->rx_queue_index;
	struct queue *q = array_at(&queues, index);
	__u64 limit = q ? READ_ONCE(q->backlog_limit) : 0;

	if (!limit || !array_at(&sockets, index))
		return WORKER_ABSENT;
	if (!keeps_up(q, limit, tai_ns, can_wait))
		return WORKER_BEHIND;
	if (bpf_redirect_map(&sockets, index, XDP_PASS) != XDP_REDIRECT)
		return WORKER_ABSENT;
	__sync_fetch_and_add(&q->redirected, 1);
	return REDIRECTED;
}

/* The receive time travels in front of the frame, not in its metadata: every
 * driver has headroom, while ena, gve, hv_netvsc and tun refuse metadata.
 */
static __always_inline bool prepend_handover(struct xdp_md *ctx, __u64 received_tai_ns)
{
	struct handover *h;

	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(*h)))
		return false;
	h = (void *)(long)ctx->data;
	if ((void *)(h + 1) > (void *)(long)ctx->data_end)
		return false;
	h->received_tai_ns = received_tai_ns;
	return true;
}
