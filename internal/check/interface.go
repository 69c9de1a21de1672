package check

import (
	"fmt"
	"net"
	"regexp"
	"strings"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/hostaddr"
	"xdpntp/internal/nic"
	"xdpntp/internal/phc"
	"xdpntp/loader"
)

func inspect(iface netlink.Link, pinDir string) []Finding {
	attrs := iface.Attrs()
	attached, err := loader.ProbeInterface(attrs.Index, pinDir)
	findings := []Finding{judge("program", map[bool]string{true: "xdpntp is attached", false: "none is attached"}[attached], Blocked, err)}
	if attrs.Flags&net.FlagUp == 0 {
		findings = append(findings, Finding{Topic: "link", Result: Limited, Detail: "it is down", Fix: "ip link set " + quote(attrs.Name) + " up"})
	}
	mode := native(iface)
	findings = append(findings, mode)
	findings = append(findings, settings(iface)...)
	return append(findings, timestamps(iface, mode.Result == OK)...)
}

func native(iface netlink.Link) Finding {
	driver := nic.Driver(iface.Attrs().Name)
	f := Finding{Topic: "xdp_mode", Result: Limited}
	features, known := nic.XDPFeatures(iface.Attrs().Index)
	switch obstacle := nic.NativeObstacle(iface); {
	case obstacle != "":
		f.Detail = "generic: " + obstacle
	case !known:
		f.Detail = fmt.Sprintf("kernels before 6.3 do not say whether the %s driver has native XDP; `serve` tries it, then generic", driver)
	case features&nic.FeatureNative == 0:
		f.Detail = fmt.Sprintf("generic, which is slower: the %s driver has no native XDP as it is configured", driver)
	default:
		f.Result, f.Detail = OK, fmt.Sprintf("the %s driver has native XDP", driver)
	}
	return f
}

// settings finds those that are known to get in the way.
func settings(iface netlink.Link) (findings []Finding) {
	attrs := iface.Attrs()
	name, driver, offloads := quote(attrs.Name), nic.Driver(attrs.Name), nic.Offloads(attrs.Name)
	add := func(topic, detail, fix string) {
		findings = append(findings, Finding{Topic: topic, Result: Limited, Detail: detail, Fix: fix})
	}
	if features, known := nic.XDPFeatures(attrs.Index); attrs.MTU > nic.NativeMTU(driver) && (!known || features&nic.FeatureFrags == 0) {
		add("mtu", fmt.Sprintf("MTU %d may be more than the %s driver takes in native mode", attrs.MTU, driver), "ip link set "+name+" mtu 1500")
	}
	if offloads["rx-lro"] {
		add("lro", "many drivers refuse native XDP with LRO on", "ethtool -K "+name+" lro off")
	}
	if used, most := nic.Channels(attrs.Name); (driver == "ena" || driver == "gve") && used > most/2 {
		fix := fmt.Sprintf("ethtool -L %s combined %d", name, max(most/2, 1))
		if driver == "gve" {
			fix = fmt.Sprintf("ethtool -L %s rx %d tx %[2]d", name, max(most/2, 1))
		}
		add("queues", fmt.Sprintf("the %s driver keeps half of its %d queues for XDP", driver, most), fix)
	}
	if host, err := hostaddr.Read(); err == nil && host.HasVLANs(attrs.Index) && offloads["rx-vlan-hw-parse"] {
		add("vlan", "the NIC strips VLAN tags, so requests on VLANs pass to the host", "ethtool -K "+name+" rxvlan off")
	}
	return findings
}

func timestamps(iface netlink.Link, native bool) []Finding {
	offer := nic.ReadStamping(iface)
	if offer.Contended {
		offer.TXObstacle = nic.ContendedObstacle
	}
	if offer.TXObstacle == "" {
		device, err := phc.Open(offer.Device)
		if err == nil {
			err = device.Settle(new(phc.Filter))
			device.Close()
		}
		if err != nil {
			offer.TXObstacle = err.Error()
		}
	}
	switch {
	case offer.TXObstacle != "":
		offer.RXObstacle = offer.TXObstacle
	case offer.RXObstacle == "" && !native:
		offer.RXObstacle = "the NIC's need native XDP"
	}
	by := "a packet socket"
	if offer.ZeroCopyTX && native {
		by = "AF_XDP in zero-copy mode"
	}
	finding := func(topic, good, obstacle string) Finding {
		if obstacle != "" {
			return Finding{Topic: topic, Result: Limited, Detail: "software: " + obstacle}
		}
		return Finding{Topic: topic, Result: OK, Detail: good}
	}
	return []Finding{
		finding("rx_timestamps", "hardware, from "+offer.Device, offer.RXObstacle),
		finding("tx_timestamps", "hardware, from "+offer.Device+" by "+by, offer.TXObstacle),
	}
}

// quote makes an interface's name safe to paste into a shell.
func quote(name string) string {
	if regexp.MustCompile(`^[\w.-]+$`).MatchString(name) {
		return name
	}
	return "'" + strings.ReplaceAll(name, "'", `'\''`) + "'"
}
