package peers_test

import (
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"encoding/hex"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"xdpntp/test/lab"
)

// The records are written out here from the pool's description, and share no code with the server.
const (
	token = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef"

	support   = "800a0000 80090000 00080000 80000000"
	ordinary  = "800100020000 80040002000f 80000000"
	keptAlive = "00080000 80000000"
	refused   = "800200020001 80000000"
)

func unhex(s string) []byte {
	b, _ := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	return b
}

func record(kind uint16, body []byte) []byte {
	return append(binary.BigEndian.AppendUint32(nil, uint32(kind)<<16|uint32(len(body))), body...)
}

// readMessage returns what came before the end, or before the connection's.
func readMessage(conn net.Conn) (message []byte) {
	_ = conn.SetDeadline(time.Now().Add(20 * time.Second))
	for header := make([]byte, 4); !bytes.Equal(header, unhex("80000000")); {
		_, err := io.ReadFull(conn, header)
		if err != nil {
			break
		}
		body := make([]byte, binary.BigEndian.Uint16(header[2:]))
		_, _ = io.ReadFull(conn, body)
		message = slices.Concat(message, header, body)
	}
	return message
}

func ask(conn net.Conn, token string, records ...[]byte) []byte {
	_, _ = conn.Write(append(record(14, []byte(token)), slices.Concat(records...)...)) // a failure shows as no answer
	return readMessage(conn)
}

func (s *secured) dial() net.Conn {
	plain := s.Client.Dial("tcp", netip.AddrPortFrom(s.Server4, 4460).String())
	return tls.Client(plain, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"ntske/1"}})
}

// pool establishes keys with clients on their own host, and gets their cookies over one connection to the server.
func (s *secured) pool(source net.Conn) {
	pair, err := tls.LoadX509KeyPair(s.cert, s.key)
	s.Client.Must(err)
	var listener net.Listener
	s.Server.Do(func() (err error) {
		listener, err = tls.Listen("tcp", ":4461", &tls.Config{Certificates: []tls.Certificate{pair}, NextProtos: []string{"ntske/1"}})
		return err
	})
	s.Server.Cleanup(func() { listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			readMessage(conn)
			state := conn.(*tls.Conn).ConnectionState()
			toServer, _ := state.ExportKeyingMaterial("EXPORTER-network-time-security", unhex("0000 000f 00"), 32)
			toClient, _ := state.ExportKeyingMaterial("EXPORTER-network-time-security", unhex("0000 000f 01"), 32)
			answer := ask(source, token, record(0x800c, append(toServer, toClient...)), unhex("800100020000 80040002000f"+keptAlive))
			_, _ = conn.Write(append(bytes.TrimSuffix(answer, unhex(keptAlive)), unhex("80000000")...))
			conn.Close()
		}
	}()
}

func TestChronyGetsTimeWithAPoolsCookies(t *testing.T) {
	s := newSecured(t)
	tokens := s.Server.File("tokens", "# the pool\r\n"+token+"\r\n")
	daemon := s.serve("--nts-pool-tokens", tokens)
	source := s.dial()
	if got := ask(source, token, unhex(support)); !bytes.HasPrefix(got, unhex("800a0004 000f0020")) || !bytes.HasSuffix(got, unhex(keptAlive)) {
		t.Fatalf("the pool is told %x", got)
	}
	s.pool(source)
	for _, suite := range append(chronySuites, "") {
		s.chronyClient(suite, s.Client, "15", "server "+s.Server4.String()+" nts ntsport 4461"+lab.Quick)
	}

	// A kept connection exports no keys, and a token that is wrong, or withdrawn, gets nothing.
	second := s.dial()
	ask(second, token, unhex(support))
	answers := [][]byte{ask(second, token, unhex(ordinary)), ask(s.dial(), token[1:], unhex(support))}
	s.Server.Must(os.WriteFile(tokens, []byte("another\n"), 0o600))
	daemon.Signal(syscall.SIGHUP)
	daemon.WaitFor("msg=reloaded")
	for i, got := range append(answers, ask(source, token, unhex(support))) {
		if !bytes.Equal(got, unhex(refused)) {
			t.Errorf("request %d gets %x", i, got)
		}
	}
	if _, metrics := s.Server.Get("/metrics"); strings.Contains(daemon.Output()+metrics, token[1:]) {
		t.Error("the token is in the log or the metrics")
	}
}
