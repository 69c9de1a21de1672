package keys

import (
	"crypto/sha1"
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"xdpntp/internal/protocol/ntp"
)

func mustParse(t *testing.T, content string) *File {
	t.Helper()
	f, line, err := parse(content)
	if err != nil {
		t.Fatalf("line %d: %v", line, err)
	}
	return f
}

func TestRFC4493Vectors(t *testing.T) {
	key := mustParse(t, "1 AES128 HEX:2b7e151628aed2a6abf7158809cf4f3c").Key(1)
	message, _ := hex.DecodeString("6bc1bee22e409f96e93d7e117393172aae2d8a571e03ac9c9eb76fac45af8e51" +
		"30c81c46a35ce411e5fbc1191a0a52eff69f2445df4f9b17ad2b417be66c3710")
	for length, want := range map[int]string{
		0: "bb1d6929e95937287fa37d129b756746", 16: "070a16b46b4d4144f79bdd9dd04a287c",
		40: "dfa66747de9ae63030ca32611497c827", 64: "51f0bebf7e3b9d92fc49741779363cfe",
	} {
		if got := hex.EncodeToString(key.Sign(message[:length:length], 4)[length+4:]); got != want {
			t.Errorf("%d bytes: %s, want %s", length, got, want)
		}
	}
}

const sample = `# chrony's
1 MD5 ASCII:secret
2 secret
! a comment of chrony's
3 SHA1 HEX:00112233445566778899AABBCCDDEEFF00112233
4 SHA256 a-password-of-more-than-twenty-characters
5 AES128 HEX:00112233445566778899aabbccddeeff
4294967295 AES256 HEX:00112233445566778899aabbccddeeff00112233445566778899aabbccddeeff
6 TIGER HEX:00
# ntpd's and NTPsec's
11 M secret # a comment
	13	sha1	00112233445566778899aabbccddeeff00112233	198.18.0.0/24,2001:db8::1
15 AES128CMAC 00112233445566778899aabbccddeeff01020304
16 AES 00112233445566778899aabbccddeeff
17 AES128CMAC abc
18 AES128 HEX:61626300000000000000000000000000
`

func TestBothFormatsGiveTheSameKeys(t *testing.T) {
	f := mustParse(t, sample)
	digest := func(id uint32) string { return string(f.Key(id).Sign([]byte("x"), 3)[5:]) }
	for _, same := range [][2]uint32{{1, 2}, {1, 11}, {3, 13}, {5, 15}, {5, 16}, {17, 18}} {
		if digest(same[0]) != digest(same[1]) {
			t.Errorf("keys %d differ", same)
		}
	}
	secret, _ := hex.DecodeString("00112233445566778899aabbccddeeff00112233")
	if want := sha1.Sum(append(secret, 'x')); digest(3) != string(want[:]) || fmt.Sprint(f.Skipped) != "[9]" || len(f.IDs()) != 12 {
		t.Errorf("digest %x; skipped %v of %v", digest(3), f.Skipped, f.IDs())
	}
	if !f.Key(13).Trusts(netip.MustParseAddr("198.18.0.9")) || f.Key(13).Trusts(netip.MustParseAddr("198.18.1.9")) {
		t.Error("the address list is not heeded")
	}
}

func TestKeysThatChronydWouldReadOtherwiseAreListed(t *testing.T) {
	f, _, err := parse(strings.ReplaceAll("1 SHA1 K\n2 SHA1 HEX:K\n3 SHA1 ASCII:K\n4 K\n5 MD5 abcd\n6 SHA1 K 192.0.2.1\n", "K", strings.Repeat("ab", 20)))
	if err != nil || !slices.Equal(f.Ambiguous, []int{1, 4, 6}) {
		t.Errorf("%+v, %v", f, err)
	}
}

func TestSignAndVerifyInEveryVersion(t *testing.T) {
	f := mustParse(t, sample)
	for _, id := range f.IDs() {
		for version := uint8(3); version <= 5; version++ {
			packet := (&ntp.Header{Version: version, Mode: ntp.ModeClient}).Append(nil)
			if version == 5 {
				packet = ntp.AppendDraft(packet)
			}
			key, plain := f.Key(id), len(packet)
			packet = key.Sign(packet, version)
			var p ntp.Packet
			if p.Parse(packet) != ntp.NoFault || !key.Verify(&p) || len(packet) != plain+key.Len(version) {
				t.Errorf("key %d, version %d: %x", id, version, packet)
			}
			if version < 5 && (p.Parse(packet[:len(packet)-4]) != ntp.NoFault || key.Verify(&p)) {
				t.Errorf("key %d, version %d: a cut MAC verifies", id, version)
			}
		}
	}
}

var mistakes = map[string]string{
	"0 MD5 hunter2":                  "1: the line must start with a key ID",
	"\nhunter2 MD5 1":                "2: the line must start with a key ID",
	"4294967296 MD5 hunter2":         "key ID from 1",
	"1":                              "use ID TYPE KEY",
	"1 SHA1":                         "the key is missing",
	"1 hunter2 hunter2":              "the type is unknown",
	"1 MD5 HEX:hunter2":              "hexadecimal",
	"1 MD5 HEX:":                     "empty",
	"1 AES128 ASCII:hunter2":         "has 16 bytes (32 hex digits), not 7",
	"1 MD5 hunter2 hunter2":          "cannot have spaces",
	"1 MD5 hunter2\n\n1 MD5 hunter2": "3: key 1 is already on line 1",
}

func TestMistakesAreSkippedAndNamedByLineWithoutTheSecret(t *testing.T) {
	for content, want := range mistakes {
		f := mustParse(t, content+"\n9 MD5 #good")
		if got := strings.Join(f.Warnings(), ""); f.Key(9) == nil || !strings.Contains(got, want) || strings.Contains(got, "hunter2") {
			t.Errorf("%q: %s, want %s", content, got, want)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add(sample)
	for content := range mistakes {
		f.Add(content)
	}
	f.Fuzz(func(t *testing.T, content string) {
		file, line, err := parse(content)
		if err != nil && (line < 1 || line > 1+strings.Count(content, "\n")) {
			t.Fatalf("an error on line %d", line)
		}
		for _, id := range file.IDs() {
			if key := file.Key(id); len(key.Sign(nil, 4)) != key.Len(4) {
				t.Fatalf("key %d cannot sign", id)
			}
		}
	})
}
