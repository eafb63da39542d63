package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/fluidfs/fluidfs/internal/disk"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

// Secret is where a key or a passphrase comes from. The zero value is none.
type Secret struct {
	// Get returns it. One that is new deserves to be typed twice.
	Get func(isNew bool) ([]byte, error)
	// File is the one that Get reads, if any.
	File string
}

// once returns a secret that is asked for only until it has been given.
func (s Secret) once() Secret {
	if get := s.Get; get != nil {
		var given []byte
		s.Get = func(isNew bool) (_ []byte, err error) {
			if given == nil {
				given, err = get(isNew)
			}
			return given, err
		}
	}
	return s
}

// fresh returns the secret that a data directory is to have.
func (s Secret) fresh(dataDir string) ([]byte, error) {
	if s.File != "" {
		file, err := absolute(s.File)
		if err != nil {
			return nil, err
		}
		if dataDir, err = absolute(dataDir); err != nil {
			return nil, err
		}
		if within(realPath(file), realPath(dataDir)) {
			return nil, fmt.Errorf("the key file %q is inside the data directory, where it would protect nothing: keep it on another disk", s.File)
		}
	}
	return s.Get(true)
}

var (
	errNoSecret = errors.New("the data directory is encrypted: give its key with --key-file, or --ask-passphrase")
	errPlain    = errors.New("the data directory is not encrypted: leave out --key-file and --ask-passphrase, or encrypt it first with fluidfs encrypt")
)

// openDisk returns the files of a data directory, and its identity. If there is
// a secret, only an empty directory may be plain.
func openDisk(ctx context.Context, dataDir string, secret Secret) (d disk.FS, who identity, encrypted bool, err error) {
	d = disk.OS(dataDir)
	if encrypted, err = crypt.IsEncrypted(d); err != nil {
		return nil, who, false, err
	}
	if encrypted {
		if d, err = decrypt(ctx, d, secret); err != nil {
			return nil, who, false, err
		}
	}
	if who, err = readIdentity(d); err == nil && !encrypted && secret.Get != nil && who.Stage != unborn {
		err = errPlain
	}
	return d, who, encrypted, err
}

func decrypt(ctx context.Context, base disk.FS, secret Secret) (disk.FS, error) {
	if secret.Get == nil {
		return nil, errNoSecret
	}
	given, err := secret.Get(false)
	if err != nil {
		return nil, err
	}
	d, err := crypt.Open(ctx, base, given)
	return d, withRemedy(err)
}

func encrypt(ctx context.Context, dataDir string, secret Secret) (disk.FS, error) {
	given, err := secret.fresh(dataDir)
	if err != nil {
		return nil, err
	}
	return crypt.Encrypt(ctx, disk.OS(dataDir), given)
}

func withRemedy(err error) error {
	if errors.Is(err, crypt.ErrWrongSecret) {
		return fmt.Errorf("%w: give the one that this data directory was last given", err)
	}
	return err
}

// Encrypt encrypts the data directory of a node that is not running, in place.
// It carries on with one that is partly done.
func Encrypt(ctx context.Context, dataDir string, secret Secret) error {
	return whileStopped(dataDir, func(base disk.FS, encrypted bool) error {
		if encrypted {
			_, err := decrypt(ctx, base, secret)
			return err
		}
		_, err := readIdentity(base)
		if err == nil {
			_, err = encrypt(ctx, dataDir, secret)
		}
		return err
	})
}

// Rekey changes the secret of a node that is not running.
func Rekey(dataDir string, old, next Secret) error {
	return whileStopped(dataDir, func(base disk.FS, encrypted bool) error {
		if !encrypted {
			return errors.New("the data directory is not encrypted: give it a key with fluidfs encrypt")
		}
		was, err := old.Get(false)
		if err != nil {
			return err
		}
		return withRemedy(crypt.ChangeSecret(base, was, func() ([]byte, error) { return next.fresh(dataDir) }))
	})
}

// whileStopped holds the lock of a data directory that exists.
func whileStopped(dataDir string, work func(base disk.FS, encrypted bool) error) error {
	if _, err := os.Stat(filepath.Join(dataDir, identityFile)); err != nil {
		return fmt.Errorf("%q is not a node's data directory (%w): name one with --data", dataDir, err)
	}
	dir, err := lockDataDir(dataDir)
	if err != nil {
		return err
	}
	defer dir.Close()
	base := disk.OS(dataDir)
	encrypted, err := crypt.IsEncrypted(base)
	if err == nil {
		err = work(base, encrypted)
	}
	if err != nil {
		return fmt.Errorf("%q: %w", dataDir, err)
	}
	return nil
}
