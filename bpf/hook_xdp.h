/* What the program needs of the XDP hook. hook_tc.h has the same for tc. */
#pragma once

#include "maps.h"

typedef struct xdp_md context_t;

extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *ctx, __u64 *timestamp) __ksym;

static __always_inline __u64 frame_length(context_t *ctx)
{
	return bpf_xdp_get_buff_len(ctx);
}

static __always_inline long load_bytes(context_t *ctx, __u32 at, void *to, __u64 length)
{
	return bpf_xdp_load_bytes(ctx, at, to, length);
}

static __always_inline long store_bytes(context_t *ctx, __u32 at, const void *from, __u64 length)
{
	return bpf_xdp_store_bytes(ctx, at, (void *)from, length);
}

static __always_inline __u32 queue_of(const context_t *ctx)
{
	return ctx->rx_queue_index;
}

/* The NIC's receive timestamp, or 0. */
static __always_inline __u64 nic_timestamp(const context_t *ctx)
{
	__u64 stamp = 0;
	int error = bpf_xdp_metadata_rx_timestamp(ctx, &stamp);

	return error ? 0 : stamp;
}
