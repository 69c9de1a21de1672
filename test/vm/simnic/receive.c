// SPDX-License-Identifier: MIT OR GPL-2.0
/* Receive: into a page or an AF_XDP frame, and through the XDP program. */

#include <linux/filter.h>

#include "simnic.h"

struct stamped_buff {
	struct xdp_buff xdp;
	u64 stamp;
};

static int rx_timestamp(const struct xdp_md *ctx, u64 *stamp)
{
	*stamp = ((const struct stamped_buff *)ctx)->stamp;
	return *stamp ? 0 : -ENODATA;
}

const struct xdp_metadata_ops receive_metadata_ops = { .xmo_rx_timestamp = rx_timestamp };

/* The frame is all in the linear part, or all in one fragment. */
static void *start_of(struct xdp_buff *xdp)
{
	return xdp_buff_has_frags(xdp) ? skb_frag_address(xdp_get_shared_info_from_buff(xdp)->frags) : xdp->data;
}

/* Returns whether the buffer has been given away. */
static bool run(struct port *port, struct stamped_buff *buff, const struct frame *frame)
{
	struct xdp_buff *xdp = &buff->xdp;
	bool scattered = xdp_buff_has_frags(xdp);
	unsigned int appended = appends_stamp && frame->stamp ? sizeof(frame->stamp) : 0;
	struct bpf_prog *program;
	struct frame *reply;
	struct sk_buff *skb;
	u32 action;

	DEV_STATS_INC(port->dev, rx_packets);
	memcpy(start_of(xdp), frame->data, frame->len);
	buff->stamp = frame->stamp;
	memcpy(start_of(xdp) + frame->len, &frame->stamp, appended);
	xdp->data_end += appended;
	if (no_metadata || no_headroom)
		xdp_set_data_meta_invalid(xdp);

	guard(rcu)();
	program = rcu_dereference(port->program);
	action = program && !ignores_program ? bpf_prog_run_xdp(program, xdp) : XDP_PASS;
	/* mlx5 has crashed when a program changed the fragments. */
	WARN_ON(scattered && (xdp->data != xdp->data_end || xdp_get_buff_len(xdp) != frame->len));
	switch (action) {
	case XDP_REDIRECT:
		return !xdp_do_redirect(port->dev, xdp, program);
	case XDP_TX:
		crashes += port->pool && zero_copy_tx_crashes;
		reply = frame_new(start_of(xdp), xdp_get_buff_len(xdp));
		if (reply && !wire_send(port, reply))
			kfree(reply);
		break;
	case XDP_PASS:
		skb = napi_alloc_skb(&port->napi, xdp_get_buff_len(xdp));
		if (!skb)
			break;
		skb_put_data(skb, start_of(xdp), xdp_get_buff_len(xdp) - appended);
		skb_hwtstamps(skb)->hwtstamp = frame->stamp;
		skb->protocol = eth_type_trans(skb, port->dev);
		netif_receive_skb(skb);
	}
	return false;
}

static void receive_zero_copy(struct port *port, const struct frame *frame)
{
	u32 room = xsk_pool_get_rx_frame_size(port->pool);
	struct xdp_buff *xdp;

	XSK_CHECK_PRIV_TYPE(struct stamped_buff);
	if (frame->len > (rounds_buffers ? round_down(room, SZ_1K) : room))
		return;
	xdp = xsk_buff_alloc(port->pool);
	if (!xdp)
		return;
	xsk_buff_set_size(xdp, frame->len);
	if (!run(port, (struct stamped_buff *)xdp, frame))
		xsk_buff_free(xdp);
}

static void add_fragment(struct xdp_buff *xdp, struct page *page, unsigned int len)
{
	struct skb_shared_info *info = xdp_get_shared_info_from_buff(xdp);

	info->nr_frags = 1;
	info->xdp_frags_size = len;
	skb_frag_fill_page_desc(info->frags, page, 0, len);
	xdp_buff_set_frags_flag(xdp);
}

void receive(struct port *port, const struct frame *frame)
{
	struct page *page, *fragment = NULL;
	struct stamped_buff buff;

	if (port->pool)
		return receive_zero_copy(port, frame);
	if (frame->len > SKB_WITH_OVERHEAD(PAGE_SIZE - XDP_PACKET_HEADROOM))
		return;
	page = dev_alloc_page();
	if (no_linear_data)
		fragment = dev_alloc_page();
	BUG_ON(!page || (no_linear_data && !fragment));
	xdp_init_buff(&buff.xdp, PAGE_SIZE, &port->page_rxq);
	xdp_prepare_buff(&buff.xdp, page_address(page), no_headroom ? 2 : XDP_PACKET_HEADROOM,
			 fragment ? 0 : frame->len, true);
	if (fragment)
		add_fragment(&buff.xdp, fragment, frame->len);
	if (run(port, &buff, frame))
		return;
	put_page(page);
	if (fragment)
		put_page(fragment);
}
