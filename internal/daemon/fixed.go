package daemon

import "xdpntp/internal/config"

// keepFixed puts back the settings that cannot change in a running daemon, and names them.
func keepFixed(old, next *config.Config) (keys []string) {
	keep(&keys, "port", old.Port, &next.Port)
	keep(&keys, "nts-port", old.NTSPort, &next.NTSPort)
	keep(&keys, "pin-dir", old.PinDir, &next.PinDir)
	keep(&keys, "xdp-mode", old.XDPMode, &next.XDPMode)
	keep(&keys, "metrics", old.Metrics, &next.Metrics)
	keep(&keys, "socket", old.Socket, &next.Socket)
	keep(&keys, "socket-wait", old.SocketWait, &next.SocketWait)
	keep(&keys, "persist", old.Persist, &next.Persist)
	keep(&keys, "user", old.User, &next.User)
	keep(&keys, "timestamps", old.Timestamps, &next.Timestamps)
	keep(&keys, "pairs", old.Pairs, &next.Pairs)
	keep(&keys, "rate-clients", old.Clients, &next.Clients)
	return keys
}

func keep[T comparable](keys *[]string, key string, old T, next *T) {
	if *next != old {
		*next = old
		*keys = append(*keys, key)
	}
}
