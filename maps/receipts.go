package maps

import (
	"math/bits"
	"net/netip"
	"sync/atomic"

	"xdpntp/internal/bpf"
	"xdpntp/internal/protocol/ntp"
)

// TakeReceipt reports whether XDP has judged a packet that the stack delivered,
// given its sender and its payload's first byte, and if so how.
// bpf/receipts.h is the C twin, and explains.
func (s *Shared) TakeReceipt(sender netip.AddrPort, flags byte, now ntp.TAI) (v Verdict, judged bool) {
	if s.receipts == nil {
		return v, false
	}
	address := s.hashAddress(addressKey(sender.Addr()))
	rest := uint64(flags)<<16 | uint64(bits.ReverseBytes16(sender.Port()))
	current := uint64(now) >> bpf.ReceiptTickBits
	for _, tick := range [...]uint64{current - 1, current} {
		hash := (address + (tick<<24 | rest)) * goldenRatio
		hash ^= hash >> 32
		word := &s.receipts.Words[hash%uint64(len(s.receipts.Words))]
		for {
			seen := atomic.LoadUint64(word)
			if (seen^hash)>>bpf.ReceiptBits != 0 || seen&(bpf.ReceiptExcess-1) == 0 {
				break
			}
			taken := atomic.CompareAndSwapUint64(word, seen, seen-1)
			if taken {
				return Verdict{Excess: seen&bpf.ReceiptExcess != 0}, true
			}
		}
	}
	return v, false
}

// HasReceipts reports whether the tables are BPF maps of a layout that has receipts.
func (s *Shared) HasReceipts() bool { return s.receipts != nil }
