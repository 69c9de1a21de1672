// SPDX-License-Identifier: MIT OR GPL-2.0
/* Transmit: from the stack, XDP or AF_XDP onto the wire, and the timestamps. */

#include <linux/seq_file.h>

#include "simnic.h"

DEFINE_SPINLOCK(wire_lock);

#define BLOCK_NS 500000 /* frames within this share a timestamp, with shared_rx */
#define RECORDS 4096
#define TAIL_LEN 24 /* of a plain NTP packet: origin, receive and transmit */

static struct record {
	u64 start, end; /* CLOCK_REALTIME */
	u8 tail[TAIL_LEN];
} records[RECORDS];
static unsigned int recorded;

int wire_show(struct seq_file *out, void *unused)
{
	for (unsigned int i = 0; i < min(recorded, RECORDS); i++)
		seq_printf(out, "%llu %llu %*phN\n", records[i].start, records[i].end, TAIL_LEN,
			   records[i].tail);
	return 0;
}

static void record(const struct frame *frame)
{
	struct record *r = &records[recorded++ % RECORDS];
	struct system_time_snapshot now;

	ktime_get_snapshot(&now);
	r->start = frame->start + now.real - now.raw;
	r->end = frame->end + now.real - now.raw;
	if (frame->len >= TAIL_LEN)
		memcpy(r->tail, frame->data + frame->len - TAIL_LEN, TAIL_LEN);
}

struct frame *frame_new(const void *data, unsigned int len)
{
	struct frame *frame = kzalloc(struct_size(frame, data, len), GFP_ATOMIC);

	if (frame) {
		frame->len = len;
		if (data)
			memcpy(frame->data, data, len);
	}
	return frame;
}

/* Books the wire for a frame, unless the ring is full. */
bool wire_send(struct port *port, struct frame *frame)
{
	scoped_guard(spinlock_bh, &wire_lock) {
		if (port->sending_count >= ring_size)
			return false;
		frame->start = max(ktime_get_raw_ns() + LATENCY_NS, port->wire_free);
		frame->end = frame->start + (frame->len + ETH_FCS_LEN) * 8000 / SPEED_MBPS;
		port->wire_free = frame->end;
		list_add_tail(&frame->list, &port->sending);
		if (++port->sending_count == ring_size)
			netif_stop_queue(port->dev);
	}
	napi_schedule(&port->napi);
	return true;
}

/* An untagged frame for UDP's port of PTP events. */
static bool is_ptp_event(const struct frame *frame)
{
	unsigned int port_at = ETH_HLEN + (frame->data[ETH_HLEN] >> 4 == 6 ? 40 : 20) + 2;

	return frame->len > port_at + 2 && (frame->data[port_at] << 8 | frame->data[port_at + 1]) == 319;
}

netdev_tx_t wire_xmit(struct sk_buff *skb, struct net_device *dev)
{
	struct port *port = netdev_priv(dev);
	struct frame *frame;

	/* The VM has one CPU, so the room that is seen here lasts until wire_send. */
	if (port->sending_count >= ring_size)
		return NETDEV_TX_BUSY;
	frame = frame_new(NULL, skb->len);
	if (frame) {
		skb_copy_bits(skb, 0, frame->data, skb->len);
		if (skb_shinfo(skb)->tx_flags & SKBTX_HW_TSTAMP && port->stamping.tx_type && (!in_phy || is_ptp_event(frame))) {
			guard(spinlock_bh)(&wire_lock);
			if (!stamp_slots || port->stamps_in_flight < stamp_slots) {
				skb_shinfo(skb)->tx_flags |= SKBTX_IN_PROGRESS;
				frame->skb = skb_get(skb);
				port->stamps_in_flight++;
			}
		}
		if (!no_software_tx)
			skb_tx_timestamp(skb);
		WARN_ON(!wire_send(port, frame));
	}
	dev_consume_skb_any(skb);
	return NETDEV_TX_OK;
}

static u64 fill_timestamp(void *stamp)
{
	return *(u64 *)stamp;
}

const struct xsk_tx_metadata_ops wire_xsk_ops = { .tmo_fill_timestamp = fill_timestamp };

static void take_from_xsk(struct port *port)
{
	struct frame *frame = NULL;
	struct xdp_desc desc;

	while (port->pool && port->sending_count < ring_size && xsk_tx_peek_desc(port->pool, &desc)) {
		frame = frame_new(xsk_buff_raw_get_data(port->pool, desc.addr), desc.len);
		BUG_ON(!frame);
		frame->from_xsk = true;
		xsk_tx_metadata_to_compl(xsk_buff_get_metadata(port->pool, desc.addr, desc.options),
					 &frame->completion);
		wire_send(port, frame);
	}
	if (frame) {
		frame->last_of_batch = true;
		xsk_tx_release(port->pool);
	}
}

/* Hands the first count of the delayed frames their timestamps. */
static void complete_frames(struct port *port, unsigned int count, u64 batch_start)
{
	unsigned int from_xsk = 0;

	while (count--) {
		struct frame *frame = list_first_entry(&port->delayed, struct frame, list);
		u64 stamp = 0;

		if (port->stamping.tx_type && (frame->skb || frame->from_xsk))
			stamp = phc_stamp(port, batch_stamp ? batch_start : frame->start);
		if (frame->skb) {
			if (stamp)
				skb_tstamp_tx(frame->skb, &(struct skb_shared_hwtstamps){ .hwtstamp = stamp });
			dev_consume_skb_any(frame->skb);
			scoped_guard(spinlock_bh, &wire_lock)
				port->stamps_in_flight--;
		}
		/* With no stamp, the field is left as it was. */
		if (frame->from_xsk && stamp)
			xsk_tx_metadata_complete(&frame->completion, &wire_xsk_ops, &stamp);
		from_xsk += frame->from_xsk;
		list_del(&frame->list);
		kfree(frame);
	}
	if (from_xsk)
		xsk_tx_completed(port->pool, from_xsk);
}

static void complete_due(struct port *port, u64 now)
{
	struct frame *frame, *next;
	unsigned int count = 0;

	list_for_each_entry_safe(frame, next, &port->delayed, list) {
		if (frame->end + delay_ms * NSEC_PER_MSEC > now)
			break;
		count++;
		if (!batch_stamp || !frame->from_xsk || frame->last_of_batch) {
			complete_frames(port, count, frame->start);
			count = 0;
		}
	}
}

static struct frame *take_due(struct list_head *queue, unsigned int *count, u64 before)
{
	guard(spinlock_bh)(&wire_lock);
	struct frame *frame = list_first_entry_or_null(queue, struct frame, list);

	if (!frame || frame->end > before)
		return NULL;
	list_del(&frame->list);
	(*count)--;
	return frame;
}

static u64 receive_stamp(struct port *port, u64 start)
{
	if (!shared_rx || start - port->block_start > BLOCK_NS) {
		port->block_start = start;
		port->block_stamp = phc_stamp(port, start);
	}
	return port->block_stamp;
}

static void cross(struct port *port, struct frame *frame)
{
	struct frame *copy = frame_new(frame->data, frame->len);
	struct port *peer = port->peer;

	scoped_guard(spinlock_bh, &wire_lock) {
		record(frame);
		if (copy && netif_running(peer->dev) && peer->arriving_count < ring_size) {
			peer->arriving_count++;
			copy->end = frame->end;
			if (peer->stamping.rx_filter == HWTSTAMP_FILTER_ALL || (peer->stamping.rx_filter && is_ptp_event(frame)))
				copy->stamp = receive_stamp(peer, frame->start);
			list_add_tail(&no_free_ptr(copy)->list, &peer->arriving);
		}
	}
	kfree(copy);
	list_add_tail(&frame->list, &port->delayed);
	napi_schedule(&peer->napi);
}

int wire_poll(struct napi_struct *napi, int budget)
{
	struct port *port = container_of(napi, struct port, napi);
	u64 now = ktime_get_raw_ns();
	struct frame *frame;
	int done = 0;

	take_from_xsk(port);
	while ((frame = take_due(&port->sending, &port->sending_count, now)))
		cross(port, frame);
	if (port->sending_count < ring_size)
		netif_wake_queue(port->dev);
	complete_due(port, now);
	while (done < budget && (frame = take_due(&port->arriving, &port->arriving_count, now - coalesce_us * NSEC_PER_USEC))) {
		receive(port, frame);
		kfree(frame);
		done++;
	}
	xdp_do_flush();

	if (done < budget && napi_complete_done(napi, done) &&
	    !(list_empty(&port->sending) && list_empty(&port->arriving) && list_empty(&port->delayed)))
		hrtimer_start(&port->timer, LATENCY_NS / 4, HRTIMER_MODE_REL);
	return done;
}

/* The AF_XDP pool is going: its frames get no completions. */
void wire_forget(struct port *port)
{
	struct frame *frame;

	guard(spinlock_bh)(&wire_lock);
	list_for_each_entry(frame, &port->sending, list)
		frame->from_xsk = false;
	list_for_each_entry(frame, &port->delayed, list)
		frame->from_xsk = false;
}

void wire_clear(struct port *port)
{
	struct frame *frame, *next;
	LIST_HEAD(all);

	scoped_guard(spinlock_bh, &wire_lock) {
		list_splice_init(&port->sending, &all);
		list_splice_init(&port->arriving, &all);
		list_splice_init(&port->delayed, &all);
		port->stamps_in_flight = port->sending_count = port->arriving_count = 0;
	}
	list_for_each_entry_safe(frame, next, &all, list) {
		if (frame->from_xsk)
			xsk_tx_completed(port->pool, 1);
		kfree_skb(frame->skb);
		kfree(frame);
	}
}
