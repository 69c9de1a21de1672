package nts

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	mathrand "math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"xdpntp/internal/text"
)

const (
	// KeyFile is the store's name in the state directory.
	KeyFile      = "nts-cookie-keys.json"
	storeVersion = 1
	secretLen    = 32
	// keptKeys is how many rotations a cookie outlives.
	keptKeys         = 7
	maxRotateSeconds = 10 * 366 * 24 * 3600
)

// record is the key file. It has only the oldest key that is still good: each
// later one is derived from the one before, so servers that once had the same
// file rotate together, and a stolen file opens no older cookie.
type record struct {
	Version int    `json:"version"`
	ID      uint32 `json:"id"`
	Secret  []byte `json:"secret"`
	// Since is when that key began to seal, and RotateSeconds how long each does.
	Since         time.Time `json:"since"`
	RotateSeconds int64     `json:"rotate_seconds"`
}

// Store keeps the cookie keys in a file.
type Store struct {
	path   string
	record record
	ring   *Ring
	// unsaved means that the record has changes that the file lacks.
	unsaved bool
	// oldest is the record, advanced to the oldest key of the ring.
	oldest record
	doubt  doubt
	// latest is the furthest time that was not in doubt, and now the last that was given.
	latest, now time.Time
}

// CheckStore says why OpenStore would fail, and changes nothing.
func CheckStore(dir string) error {
	s := Store{path: filepath.Join(dir, KeyFile)}
	err := s.read()
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Clean(dir)
	for errors.Is(unix.Access(parent, unix.F_OK), unix.ENOENT) && parent != filepath.Dir(parent) {
		target, err := os.Readlink(parent)
		if err == nil {
			return fmt.Errorf("the NTS cookie keys cannot be stored in %s: %s links to %q, which does not exist", dir, parent, target)
		}
		parent = filepath.Dir(parent)
	}
	// Permission may be the daemon's and not ours, but nobody writes to these.
	var where unix.Statfs_t
	err = unix.Statfs(parent, &where)
	if err == nil && (where.Type == unix.PROC_SUPER_MAGIC || where.Type == unix.SYSFS_MAGIC || where.Flags&unix.ST_RDONLY != 0) {
		return fmt.Errorf("the NTS cookie keys cannot be stored in %s, which is read-only; see --state-dir", dir)
	}
	return nil
}

// OpenStore reads the keys in a state directory, or makes the first. A new rotation
// interval is stored only by Ring, since the caller may yet go on with its old store.
func OpenStore(dir string, rotate time.Duration, now time.Time) (*Store, error) {
	s := &Store{path: filepath.Join(dir, KeyFile)}
	err := s.read()
	if errors.Is(err, fs.ErrNotExist) {
		s.record = record{Version: storeVersion, ID: mathrand.Uint32(), Secret: make([]byte, secretLen), Since: now.UTC(), RotateSeconds: int64(rotate.Seconds())}
		rand.Read(s.record.Secret)
		// Of two servers that start on one directory at once, the first wins.
		err = errors.Join(os.MkdirAll(dir, 0o700), s.write(os.Link))
		if errors.Is(err, fs.ErrExist) {
			err = s.read()
		}
	}
	if err != nil {
		return nil, err
	}
	if r := &s.record; r.RotateSeconds != int64(rotate.Seconds()) {
		// The current key stays current, and starts a turn of the new length.
		*r = r.advanced(r.turn(now) - keptKeys)
		r.Since, r.RotateSeconds = now.UTC().Add(-time.Duration(r.turn(now))*rotate), int64(rotate.Seconds())
		s.unsaved = true
		err = s.write(func(_, _ string) error { return nil }) // a trial
	}
	return s, err
}

func (s *Store) read() error {
	content, err := text.ReadFile(s.path, 1<<20)
	if err != nil {
		return err
	}
	var r record
	// The decoder's own errors may quote the secret.
	err = json.Unmarshal(content, &r)
	switch {
	case r.Version > storeVersion:
		return fmt.Errorf("%s has format version %d, and this xdpntp reads up to %d; upgrade, or move the file away", s.path, r.Version, storeVersion)
	case err != nil || r.Version < 1 || len(r.Secret) != secretLen || r.RotateSeconds < 1 || r.RotateSeconds > maxRotateSeconds || r.Since.IsZero():
		return fmt.Errorf("%s is damaged; restore it, or move it away and clients will fetch new cookies", s.path)
	}
	s.record = r
	return nil
}

// write makes the whole file under another name, and has place give it its own.
func (s *Store) write(place func(from, to string) error) error {
	content, err := json.MarshalIndent(s.record, "", "  ")
	if err != nil {
		return err
	}
	file, err := os.CreateTemp(filepath.Dir(s.path), "."+KeyFile+"-") // mode 0600
	if err != nil {
		return fmt.Errorf("storing the NTS cookie keys: %w; see --state-dir", err)
	}
	defer os.Remove(file.Name())
	_, err = file.Write(append(content, '\n'))
	err = errors.Join(err, file.Sync(), file.Close())
	if err == nil {
		err = place(file.Name(), s.path)
	}
	dir, openErr := os.Open(filepath.Dir(s.path))
	if openErr == nil {
		_ = dir.Sync() // not every filesystem can
		dir.Close()
	}
	return err
}

// Chown gives the file to a user, and its directory unless that holds anything else. What the user has already is left alone.
func (s *Store) Chown(uid, gid int) error {
	give := func(path string, stat func(string, *unix.Stat_t) error, chown func(string, int, int) error) error {
		var info unix.Stat_t
		err := stat(path, &info)
		if err == nil && int(info.Uid) == uid {
			return nil
		}
		return chown(path, uid, gid)
	}
	dir := filepath.Dir(s.path)
	entries, err := os.ReadDir(dir)
	if len(entries) == 1 {
		err = give(dir, unix.Stat, os.Chown)
	}
	return errors.Join(err, give(s.path, unix.Lstat, os.Lchown))
}

func derive(secret []byte, purpose string) []byte {
	key, _ := hkdf.Expand(sha256.New, secret, "xdpntp "+purpose, secretLen) // fails only for a far longer key
	return key
}
