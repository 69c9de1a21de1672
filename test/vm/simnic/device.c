// SPDX-License-Identifier: MIT OR GPL-2.0
/* The two devices, and their settings. */

#include <linux/bpf.h>
#include <linux/ethtool.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/proc_fs.h>

#include "simnic.h"

MODULE_LICENSE("Dual MIT/GPL");
MODULE_DESCRIPTION("Simulated NICs with hardware timestamps, for xdpntp's tests");

static struct platform_device *parent;
static struct net_device *devices[2];

static enum hrtimer_restart tick(struct hrtimer *timer)
{
	napi_schedule(&container_of(timer, struct port, timer)->napi);
	return HRTIMER_NORESTART;
}

static int sim_open(struct net_device *dev)
{
	struct port *port = netdev_priv(dev);

	napi_enable(&port->napi);
	netif_start_queue(dev);
	if (netif_running(port->peer->dev)) {
		netif_carrier_on(dev);
		netif_carrier_on(port->peer->dev);
	}
	return 0;
}

static int sim_stop(struct net_device *dev)
{
	struct port *port = netdev_priv(dev);

	netif_carrier_off(dev);
	netif_carrier_off(port->peer->dev);
	napi_disable(&port->napi);
	hrtimer_cancel(&port->timer);
	wire_clear(port);
	return 0;
}

/* What is in the rings is lost. */
static void reset_card(struct net_device *dev)
{
	if (!netif_running(dev))
		return;
	resets++;
	sim_stop(dev);
	sim_open(dev);
}

static int set_program(struct port *port, struct bpf_prog *program)
{
	struct bpf_prog *old;
	bool swap;

	if (program && no_linear_data && !program->aux->xdp_has_frags)
		return -EINVAL;
	old = rcu_replace_pointer(port->program, program, true);
	swap = old && program;
	if (old)
		bpf_prog_put(old);
	if (swap_resets)
		reset_card(port->dev);
	if (!netif_running(port->dev) || (swap && !swap_resets))
		return 0;
	if (attach_sets_clock)
		phc_set_to_system_time();
	if (attach_removes_clock)
		phc_replace();
	return 0;
}

static int set_pool(struct port *port, struct xsk_buff_pool *pool)
{
	struct xsk_buff_pool *old = port->pool;
	bool running = netif_running(port->dev);

	if (pool && pool_needs_carrier && !netif_carrier_ok(port->dev)) {
		crashes++;
		return -ENETDOWN;
	}
	if (pool) {
		int err = xsk_pool_dma_map(pool, &parent->dev, 0);

		if (err)
			return err;
		xsk_pool_set_rxq_info(pool, &port->pool_rxq);
	}
	if (running)
		napi_disable(&port->napi);
	wire_forget(port);
	port->pool = pool;
	if (running) {
		napi_enable(&port->napi);
		hrtimer_start(&port->timer, 0, HRTIMER_MODE_REL);
	}
	if (old)
		xsk_pool_dma_unmap(old, 0);
	return 0;
}

static int sim_bpf(struct net_device *dev, struct netdev_bpf *command)
{
	struct port *port = netdev_priv(dev);

	switch (command->command) {
	case XDP_SETUP_PROG:
		return set_program(port, command->prog);
	case XDP_SETUP_XSK_POOL:
		return set_pool(port, command->xsk.pool);
	default:
		return -EINVAL;
	}
}

static int sim_xsk_wakeup(struct net_device *dev, u32 queue, u32 flags)
{
	local_bh_disable();
	napi_schedule(&((struct port *)netdev_priv(dev))->napi);
	local_bh_enable();
	return 0;
}

static int sim_hwtstamp_get(struct net_device *dev, struct kernel_hwtstamp_config *config)
{
	struct port *port = netdev_priv(dev);

	if (in_phy)
		return -EOPNOTSUPP;
	config->tx_type = port->stamping.tx_type;
	config->rx_filter = port->stamping.rx_filter;
	return 0;
}

static int sim_hwtstamp_set(struct net_device *dev, struct kernel_hwtstamp_config *config,
			    struct netlink_ext_ack *extack)
{
	if ((ptp_only || in_phy) && config->rx_filter == HWTSTAMP_FILTER_ALL)
		return -ERANGE;
	if (in_phy && config->rx_filter == HWTSTAMP_FILTER_PTP_V2_L4_EVENT)
		return -ERANGE;
	settings_written++;
	if (stamping_resets)
		reset_card(dev);
	((struct port *)netdev_priv(dev))->stamping = *config;
	return 0;
}

static const struct net_device_ops device_ops = {
	.ndo_open = sim_open,
	.ndo_stop = sim_stop,
	.ndo_start_xmit = wire_xmit,
	.ndo_bpf = sim_bpf,
	.ndo_xsk_wakeup = sim_xsk_wakeup,
	.ndo_hwtstamp_get = sim_hwtstamp_get,
	.ndo_hwtstamp_set = sim_hwtstamp_set,
};

static int sim_ts_info(struct net_device *dev, struct kernel_ethtool_ts_info *info)
{
	info->so_timestamping = SOF_TIMESTAMPING_RX_HARDWARE | SOF_TIMESTAMPING_RAW_HARDWARE;
	if (!no_tx_licence)
		info->so_timestamping |= SOF_TIMESTAMPING_TX_HARDWARE;
	if (!no_software_tx)
		info->so_timestamping |= SOF_TIMESTAMPING_TX_SOFTWARE;
	info->phc_index = clock_when_up && !netif_running(dev) ? -1 : phc_index();
	info->tx_types = BIT(HWTSTAMP_TX_OFF) | BIT(HWTSTAMP_TX_ON) | BIT(HWTSTAMP_TX_ONESTEP_SYNC);
	/* As some drivers do, it claims ALL even when it will refuse it. */
	info->rx_filters = BIT(HWTSTAMP_FILTER_NONE) | BIT(HWTSTAMP_FILTER_ALL) |
			   BIT(HWTSTAMP_FILTER_PTP_V2_EVENT);
	return 0;
}

static int sim_link_settings(struct net_device *dev, struct ethtool_link_ksettings *settings)
{
	settings->base.speed = SPEED_MBPS;
	settings->base.duplex = DUPLEX_FULL;
	return 0;
}

static void sim_driver_info(struct net_device *dev, struct ethtool_drvinfo *info)
{
	strscpy(info->driver, poses_as, sizeof(info->driver));
}

static void sim_rings(struct net_device *dev, struct ethtool_ringparam *rings,
		      struct kernel_ethtool_ringparam *more, struct netlink_ext_ack *extack)
{
	rings->rx_max_pending = rings->rx_pending = ring_size;
	rings->tx_max_pending = rings->tx_pending = ring_size;
}

static int sim_count_strings(struct net_device *dev, int set)
{
	return set == ETH_SS_PRIV_FLAGS ? 1 : -EOPNOTSUPP;
}

static void sim_strings(struct net_device *dev, u32 set, u8 *strings)
{
	ethtool_puts(&strings, "rx_cqe_compress");
}

static u32 sim_private_flags(struct net_device *dev)
{
	return shared_rx;
}

static int sim_set_private_flags(struct net_device *dev, u32 flags)
{
	shared_rx = flags;
	return 0;
}

static const struct ethtool_ops ethtool_ops = {
	.get_ringparam = sim_rings,
	.get_sset_count = sim_count_strings,
	.get_strings = sim_strings,
	.get_priv_flags = sim_private_flags,
	.set_priv_flags = sim_set_private_flags,
	.get_drvinfo = sim_driver_info,
	.get_ts_info = sim_ts_info,
	.get_link_ksettings = sim_link_settings,
};

/* This runs in a throwaway VM, so a failure to set up is simply fatal. */
static struct net_device *make_device(void)
{
	struct net_device *dev = alloc_netdev(sizeof(struct port), "sim%d", NET_NAME_ENUM, ether_setup);
	struct port *port;

	BUG_ON(!dev);
	port = netdev_priv(dev);
	port->dev = dev;
	INIT_LIST_HEAD(&port->sending);
	INIT_LIST_HEAD(&port->arriving);
	INIT_LIST_HEAD(&port->delayed);
	hrtimer_init(&port->timer, CLOCK_MONOTONIC, HRTIMER_MODE_REL);
	port->timer.function = tick;
	netif_napi_add(dev, &port->napi, wire_poll);
	BUG_ON(xdp_rxq_info_reg(&port->page_rxq, dev, 0, 0) ||
	       xdp_rxq_info_reg_mem_model(&port->page_rxq, MEM_TYPE_PAGE_ORDER0, NULL) ||
	       xdp_rxq_info_reg(&port->pool_rxq, dev, 0, 0) ||
	       xdp_rxq_info_reg_mem_model(&port->pool_rxq, MEM_TYPE_XSK_BUFF_POOL, NULL));

	SET_NETDEV_DEV(dev, &parent->dev);
	eth_hw_addr_random(dev);
	dev->netdev_ops = &device_ops;
	dev->ethtool_ops = &ethtool_ops;
	dev->xdp_features = NETDEV_XDP_ACT_BASIC | NETDEV_XDP_ACT_REDIRECT | NETDEV_XDP_ACT_RX_SG;
	dev->max_mtu = 9000;
	dev->features = dev->hw_features = has_lro ? NETIF_F_LRO : 0;
	netif_carrier_off(dev);
	if (!no_rx_in_xdp)
		dev->xdp_metadata_ops = &receive_metadata_ops;
	if (!no_zero_copy) {
		dev->xdp_features |= NETDEV_XDP_ACT_XSK_ZEROCOPY;
		dev->xsk_tx_metadata_ops = &wire_xsk_ops;
	}
	return dev;
}

static struct platform_driver driver = { .driver.name = "simnic" };

static int __init simnic_init(void)
{
	struct platform_device_info info = { .name = "simnic", .dma_mask = DMA_BIT_MASK(64) };

	BUG_ON(quirks_start() || platform_driver_register(&driver));
	parent = platform_device_register_full(&info);
	BUG_ON(IS_ERR(parent) || phc_register(&parent->dev));
	for (int i = 0; i < 2; i++)
		devices[i] = make_device();
	for (int i = 0; i < 2; i++) {
		((struct port *)netdev_priv(devices[i]))->peer = netdev_priv(devices[!i]);
		BUG_ON(register_netdev(devices[i]));
	}
	proc_create_single("simnic", 0444, NULL, wire_show);
	return 0;
}

static void __exit simnic_exit(void)
{
	remove_proc_entry("simnic", NULL);
	for (int i = 0; i < 2; i++)
		unregister_netdev(devices[i]);
	for (int i = 0; i < 2; i++) {
		struct port *port = netdev_priv(devices[i]);

		xdp_rxq_info_unreg(&port->page_rxq);
		xdp_rxq_info_unreg(&port->pool_rxq);
		free_netdev(devices[i]);
	}
	phc_unregister();
	platform_device_unregister(parent);
	platform_driver_unregister(&driver);
	quirks_stop();
}

module_init(simnic_init);
module_exit(simnic_exit);
