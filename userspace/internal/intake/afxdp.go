package intake

import (
	"log/slog"

	"github.com/vishvananda/netlink"

	"xdpntp/internal/host/nic"
	"xdpntp/maps"
	"xdpntp/userspace/internal/xsk"
)

// AFXDP is the way from the XDP hook.
type AFXDP struct {
	Maps      *maps.Set
	Interface netlink.Link
	Log       *slog.Logger
	// ZeroCopy asks for that mode until it has failed once. Sends asks for a Sender with it.
	ZeroCopy, Sends bool
}

// Open implements Way.
func (a *AFXDP) Open(queue int) (Intake, error) {
	socket, err := a.bind(queue)
	if err != nil {
		return Intake{}, err
	}
	in, err := register(a.Maps, queue, socket, socket.FD())
	if err != nil {
		return in, err
	}
	in.Queue.NoteZeroCopy(socket.ZeroCopy())
	in.Sender = socket.Sender()
	return in, nil
}

func (a *AFXDP) bind(queue int) (*xsk.Socket, error) {
	attrs := a.Interface.Attrs()
	a.weighZeroCopy()
	if a.ZeroCopy {
		socket, err := xsk.OpenZeroCopy(attrs.Index, queue, nic.RingSize(attrs.Name), a.Sends)
		if err == nil {
			return socket, nil
		}
		a.ZeroCopy = false
		a.Log.Warn("zero-copy is refused", "queue", queue, "reason", err)
	}
	return xsk.Open(attrs.Index, queue)
}

func (a *AFXDP) weighZeroCopy() {
	if !a.ZeroCopy {
		return
	}
	obstacle := nic.ZeroCopyObstacle(a.Interface)
	switch {
	case obstacle != "":
		a.ZeroCopy = false
		a.Log.Warn("zero-copy is refused", "reason", obstacle)
	case !nic.HasCarrier(a.Interface.Attrs().Index): // stmmac would fail the bind but keep the memory, which is then freed
		a.ZeroCopy = false
		a.Log.Info("no zero-copy while the link has no carrier")
	}
}
