package meta

import (
	"errors"
	"time"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// A directory that has lost tenures keeps the latest of their ends, under its number alone.

// forgottenUntil returns the time before which a directory's past is incomplete, or zero.
func (t Tree) forgottenUntil(dir Ino) (until time.Time, err error) {
	err = t.readOptional(tenures.key(uint64(dir)), func(c *codec.Codec) { c.Time(&until) })
	return until, err
}

// tenure lets go of one whose directory or inode has expired, and of an old one of an
// inode that lives on under another name.
func (s *sifting) tenure(key, value []byte) (bool, error) {
	_, hasDir, err := s.Get(inodes.key(keyNumber(key, 0)))
	if err != nil || !hasDir || keyName(key, 1) == "" {
		return !hasDir, err
	}
	r, err := decodeTenure(key, value)
	if err != nil {
		return false, err
	}
	n, err := s.record(r.Ino)
	if errors.Is(err, ErrNotFound) {
		return true, nil
	}
	return n.Links > 0 && r.index <= s.longest, err
}

// tenure frees any, since no op reads one.
func (*bonds) tenure(_, _ []byte) (bool, error) { return true, nil }

func (t *txn) removeTenure(_ *Register, key, value []byte) error {
	_, hasDir, err := t.Get(inodes.key(keyNumber(key, 0)))
	if err != nil || !hasDir || keyName(key, 1) == "" {
		return err
	}
	r, decodeErr := decodeTenure(key, value)
	until, err := t.forgottenUntil(r.Dir)
	if r.Until.After(until) {
		t.put(tenures.key(uint64(r.Dir)), func(c *codec.Codec) { c.Time(&r.Until) })
	}
	return errors.Join(decodeErr, err)
}

// succeeded reports whether another inode has had the last name of a dead one since. That
// is then only an old version of the name, as a database's journals are.
func (t Tree) succeeded(n Inode, g grave) (succeeded bool, err error) {
	if _, taken, err := t.Get(entries.named(n.name, uint64(n.Parent))); taken || err != nil {
		return taken, err
	}
	// Tenures are in the order of clocks, which the log must bear out.
	const maxLooks = 64
	own, looks := false, 0
	scanErr := t.Scan(tenuresOf(n.Parent, n.name), appendTime(tenuresOf(n.Parent, n.name), n.Ctime), func(key, value []byte) bool {
		var r Tenure
		r, err = decodeTenure(key, value)
		succeeded, own = own && r.Ino != n.Ino && r.index >= g.died, own || r.Ino == n.Ino
		looks++
		return err == nil && !succeeded && looks < maxLooks
	})
	return succeeded, errors.Join(scanErr, err)
}
