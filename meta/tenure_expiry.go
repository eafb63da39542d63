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

// expireTenures looks at so many records from a key, and returns the next, or nil after
// the last. It drops the tenures whose inode has expired, or that ended before a time.
func (t *txn) expireTenures(from []byte, before time.Time, limit int) (next []byte, err error) {
	page, err := collect(t.Tree, tenures.key(), from, limit+1, func(key, value []byte) (Tenure, error) {
		if keyName(key, 1) == "" {
			return Tenure{Link: Link{Dir: Ino(keyNumber(key, 0))}}, nil
		}
		return decodeTenure(key, value)
	})
	if len(page) > limit {
		page, next = page[:limit], page[limit].expiryKey()
	}
	for _, r := range page {
		if err := t.expireTenure(r, before); err != nil {
			return nil, err
		}
	}
	return next, err
}

func (r *Tenure) expiryKey() []byte {
	if r.Name == "" {
		return tenures.key(uint64(r.Dir))
	}
	return r.key()
}

func (t *txn) expireTenure(r Tenure, before time.Time) error {
	_, hasDir, dirErr := t.Get(inodes.key(uint64(r.Dir)))
	_, hasInode, inodeErr := t.Get(inodes.key(uint64(r.Ino)))
	until, err := t.forgottenUntil(r.Dir)
	if err := errors.Join(dirErr, inodeErr, err); err != nil || hasDir && (r.Name == "" || hasInode && !r.Until.Before(before)) {
		return err
	}
	if t.Writes.Delete(r.expiryKey()); hasDir && r.Until.After(until) {
		t.put(tenures.key(uint64(r.Dir)), func(c *codec.Codec) { c.Time(&r.Until) })
	}
	return nil
}
