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

/* Returns whether the buffer has been given away. */
static bool run(struct port *port, struct stamped_buff *buff, const struct frame *frame)
{
	struct xdp_buff *xdp = &buff->xdp;
	struct bpf_prog *program;
	struct frame *reply;
	struct sk_buff *skb;

	memcpy(xdp->data, frame->data, frame->len);
	buff->stamp = frame->stamp;
	if (no_metadata)
		xdp_set_data_meta_invalid(xdp);

	guard(rcu)();
	program = rcu_dereference(port->program);
	switch (program ? bpf_prog_run_xdp(program, xdp) : XDP_PASS) {
	case XDP_REDIRECT:
		return !xdp_do_redirect(port->dev, xdp, program);
	case XDP_TX:
		reply = frame_new(xdp->data, xdp->data_end - xdp->data);
		if (reply)
			wire_send(port, reply);
		break;
	case XDP_PASS:
		skb = napi_alloc_skb(&port->napi, xdp->data_end - xdp->data);
		if (!skb)
			break;
		skb_put_data(skb, xdp->data, xdp->data_end - xdp->data);
		skb_hwtstamps(skb)->hwtstamp = frame->stamp;
		skb->protocol = eth_type_trans(skb, port->dev);
		netif_receive_skb(skb);
	}
	return false;
}

static void receive_zero_copy(struct port *port, const struct frame *frame)
{
	struct xdp_buff *xdp = xsk_buff_alloc(port->pool);

	XSK_CHECK_PRIV_TYPE(struct stamped_buff);
	if (!xdp)
		return;
	xsk_buff_set_size(xdp, frame->len);
	if (!run(port, (struct stamped_buff *)xdp, frame))
		xsk_buff_free(xdp);
}

void receive(struct port *port, const struct frame *frame)
{
	struct stamped_buff buff;
	struct page *page;

	if (port->pool)
		return receive_zero_copy(port, frame);
	page = dev_alloc_page();
	if (!page)
		return;
	xdp_init_buff(&buff.xdp, PAGE_SIZE, &port->page_rxq);
	xdp_prepare_buff(&buff.xdp, page_address(page), XDP_PACKET_HEADROOM, frame->len, true);
	if (!run(port, &buff, frame))
		put_page(page);
}
