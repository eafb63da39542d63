package crypt

import (
	"context"
	"errors"
	"fmt"

	"github.com/fluidfs/fluidfs/internal/disk"
)

// IsEncrypted reports whether a directory needs a secret. It is an error if no
// secret would do.
func IsEncrypted(base disk.FS) (bool, error) {
	_, err := readHeader(base)
	if errors.Is(err, errPlain) {
		return false, nil
	}
	return err == nil, err
}

// Open returns the files of an encrypted directory. It writes nothing, unless
// Encrypt was cut short: then it finishes that.
func Open(ctx context.Context, base disk.FS, secret []byte) (disk.FS, error) {
	k, err := unlock(base, secret)
	if err != nil {
		return nil, err
	}
	return k.open(ctx, base)
}

// Encrypt makes a plain directory an encrypted one, with whatever files it has,
// none of which may be open. It changes nothing unless it can open them all, and
// has room to finish.
func Encrypt(ctx context.Context, base disk.FS, secret []byte) (_ disk.FS, err error) {
	if already, err := IsEncrypted(base); err != nil {
		return nil, err
	} else if already {
		return nil, errors.New("it is encrypted already")
	}
	k := keyring{terms: newTerms(), key: NewKey()}
	var work backlog
	if err := (&encrypted{base, k.key}).survey(ctx, ".", &work); err != nil {
		return nil, err
	}
	if k.terms.Converting = len(work.plain)+len(work.leftovers) > 0; k.terms.Converting {
		if err := work.fits(base); err != nil {
			return nil, err
		}
	}
	if k.lock, err = k.terms.lock(secret); err != nil {
		return nil, err
	}
	if err := k.write(base); err != nil {
		return nil, err
	}
	return k.open(ctx, base)
}

// ChangeSecret rewrites the header alone, atomically. It asks for the next secret
// only if the old one is right.
func ChangeSecret(base disk.FS, old []byte, next func() ([]byte, error)) error {
	was, err := unlock(base, old)
	if err != nil {
		return err
	}
	secret, err := next()
	if err != nil {
		return err
	}
	k := keyring{terms: newTerms(), key: was.key}
	k.terms.Converting = was.terms.Converting
	if k.lock, err = k.terms.lock(secret); err != nil {
		return err
	}
	return k.write(base)
}

func (k keyring) open(ctx context.Context, base disk.FS) (disk.FS, error) {
	e := &encrypted{base, k.key}
	if !k.terms.Converting {
		return e, nil
	}
	// The last process may have died before the header's name was durable.
	err := base.SyncDir(".")
	if err == nil {
		err = e.convert(ctx)
	}
	if err == nil {
		k.terms.Converting = false
		err = k.write(base)
	}
	if err != nil {
		return nil, fmt.Errorf("it is only partly encrypted (%w): run this again to carry on", err)
	}
	return e, nil
}
