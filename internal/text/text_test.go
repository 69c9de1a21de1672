package text

import "testing"

func TestLine(t *testing.T) {
	if got, want := Line("é \x1b[2J\r\n\u202e\xff"), `é \x1b[2J\r\n\u202e`+"\uFFFD"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}
