/* SPDX-License-Identifier: MIT OR GPL-2.0 */
/* simnic: two simulated NICs, sim0 and sim1, joined by a slow wire. For tests only.
 *
 * A frame leaves LATENCY_NS after the driver gets it, and is delivered
 * coalesce_us after it has arrived, so software timestamps are far from the
 * wire and only hardware ones can agree with /proc/simnic, the record of when
 * each frame moved. The hardware clock is wrong on purpose.
 */
#pragma once

#include <linux/etherdevice.h>
#include <linux/net_tstamp.h>
#include <net/xdp_sock_drv.h>

#define LATENCY_NS 1000000
#define SPEED_MBPS 10

/* quirks.c */
extern bool no_zero_copy, no_rx_in_xdp, ptp_only, clock_when_up, batch_stamp, no_metadata, precise;
extern bool no_headroom, no_linear_data, no_software_tx, shared_rx, in_phy, rounds_buffers;
extern bool swap_resets, stamping_resets, attach_sets_clock, attach_removes_clock;
extern bool zero_copy_tx_crashes, pool_needs_carrier, ignores_program, has_lro, no_tx_licence, appends_stamp;
extern unsigned int stamp_slots, ring_size, lose_every, delay_ms, skew_every, coalesce_us;
extern char *poses_as;
/* The harm that has been done, for tests to read. */
extern unsigned int resets, crashes, settings_written;
int quirks_start(void);
void quirks_stop(void);

struct frame {
	struct list_head list;
	u64 start, end; /* on the wire, in CLOCK_MONOTONIC_RAW */
	u64 stamp; /* for the receiver */
	/* How the sender wants its timestamp. */
	struct sk_buff *skb;
	bool from_xsk, last_of_batch;
	struct xsk_tx_metadata_compl completion;
	unsigned int len;
	u8 data[];
};

struct port {
	struct net_device *dev;
	struct port *peer;
	struct napi_struct napi;
	struct hrtimer timer;
	struct bpf_prog __rcu *program;
	struct xsk_buff_pool *pool;
	struct xdp_rxq_info page_rxq, pool_rxq;
	struct kernel_hwtstamp_config stamping;
	unsigned int stamps, stamps_in_flight;

	/* Under wire_lock. */
	struct list_head sending, arriving;
	unsigned int sending_count, arriving_count;
	u64 wire_free;
	u64 block_stamp, block_start; /* for shared_rx */
	/* Frames whose timestamps are held back; only the poll loop's. */
	struct list_head delayed;
};

/* wire.c */
extern spinlock_t wire_lock;
struct frame *frame_new(const void *data, unsigned int len);
bool wire_send(struct port *port, struct frame *frame);
void wire_forget(struct port *port);
void wire_clear(struct port *port);
netdev_tx_t wire_xmit(struct sk_buff *skb, struct net_device *dev);
int wire_poll(struct napi_struct *napi, int budget);
int wire_show(struct seq_file *out, void *unused);
extern const struct xsk_tx_metadata_ops wire_xsk_ops;

/* receive.c */
void receive(struct port *port, const struct frame *frame);
extern const struct xdp_metadata_ops receive_metadata_ops;

/* clock.c */
int phc_register(struct device *parent);
void phc_unregister(void);
void phc_set_to_system_time(void);
void phc_replace(void);
int phc_index(void);
u64 phc_at(u64 raw);
u64 phc_stamp(struct port *port, u64 raw);
