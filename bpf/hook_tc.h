/* What the program needs of the tc ingress hook. hook_xdp.h has the same for XDP. */
#pragma once

#include "maps.h"

typedef struct __sk_buff context_t;

static __always_inline __u64 frame_length(context_t *ctx)
{
	return ctx->len;
}

static __always_inline long load_bytes(context_t *ctx, __u32 at, void *to, __u64 length)
{
	return bpf_skb_load_bytes(ctx, at, to, length);
}

static __always_inline long store_bytes(context_t *ctx, __u32 at, const void *from, __u64 length)
{
	return bpf_skb_store_bytes(ctx, at, from, length, 0);
}

/* The kernel counts queues from 1 here, and a virtual device may pass on another's number. */
static __always_inline __u32 queue_of(const context_t *ctx)
{
	const struct settings *s = array_at(&settings, 0);
	__u32 recorded = ctx->queue_mapping, count = s ? READ_ONCE(s->queues) : 0;

	return recorded && count ? (recorded - 1) % count : 0;
}

/* The NIC's receive timestamp, or 0. */
static __always_inline __u64 nic_timestamp(const context_t *ctx)
{
	return ctx->hwtstamp;
}
