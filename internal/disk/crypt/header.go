package crypt

import (
	"bytes"
	"crypto/cipher"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"slices"

	"github.com/fluidfs/fluidfs/internal/disk"
)

const (
	// HeaderName is the file, at the top, that makes a directory an encrypted one.
	HeaderName = "encryption"

	headerMagic   = "fluidkey"
	headerBytes   = 2 * pageBytes
	formatVersion = 1 // of the header, and of every file beside it
)

// Iterations is how slow a guess at a passphrase is made. Only tests change it.
var Iterations uint32 = 600_000

var (
	// ErrWrongSecret is for a directory whose header is sound, but does not open.
	ErrWrongSecret = errors.New("the key or passphrase is wrong")

	errPlain = errors.New("it is not encrypted")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// header holds the Key, sealed with a secret that the user keeps. All is lost
// with it, so its file has it twice, a page each. In every version such a page
// begins with the magic and the version, and ends in a CRC32C of the rest, which
// tells rot from a newer version or a wrong secret.
type header struct {
	Terms  terms
	Nonce  [nonceBytes]byte
	Sealed [len(Key{}) + nonceAt - tagAt]byte
}

// terms are in the clear, and the seal covers them.
type terms struct {
	Magic      [len(headerMagic)]byte
	Version    uint32
	Converting bool   // some files may still be plain
	Iterations uint32 // of PBKDF2 with SHA-256
	Salt       [32]byte
}

func encode[T header | terms](fields T) []byte {
	data, _ := binary.Append(nil, binary.LittleEndian, fields) // it fails only on types of no fixed size
	return data
}

func newTerms() terms {
	t := terms{Magic: [len(headerMagic)]byte([]byte(headerMagic)), Version: formatVersion, Iterations: Iterations}
	_, _ = rand.Read(t.Salt[:])
	return t
}

// lock returns the cipher that seals the Key.
func (t terms) lock(secret []byte) (cipher.AEAD, error) {
	key, err := pbkdf2.Key(sha256.New, string(secret), t.Salt[:], int(t.Iterations), len(Key{}))
	if err != nil {
		return nil, err
	}
	return newAEAD(key)
}

// keyring is a header that has been opened.
type keyring struct {
	terms terms
	lock  cipher.AEAD
	key   Key
}

func (k keyring) header() header {
	h := header{Terms: k.terms}
	_, _ = rand.Read(h.Nonce[:])
	k.lock.Seal(h.Sealed[:0], h.Nonce[:], k.key[:], encode(h.Terms))
	return h
}

func (k keyring) write(base disk.FS) error {
	data := make([]byte, pageBytes-crc32.Size)
	copy(data, encode(k.header()))
	data = binary.LittleEndian.AppendUint32(data, crc32.Checksum(data, castagnoli))
	return disk.WriteFile(base, HeaderName, bytes.Repeat(data, headerBytes/pageBytes))
}

func readHeader(base disk.FS) (h header, err error) {
	data, err := disk.ReadFile(base, HeaderName)
	if errors.Is(err, fs.ErrNotExist) {
		return h, errPlain
	} else if err != nil {
		return h, err
	}
	for one := range slices.Chunk(data, pageBytes) {
		const sumAt = pageBytes - crc32.Size
		if len(one) < pageBytes || !bytes.HasPrefix(one, []byte(headerMagic)) ||
			binary.LittleEndian.Uint32(one[sumAt:]) != crc32.Checksum(one[:sumAt], castagnoli) {
			continue
		}
		if _, err = binary.Decode(one, binary.LittleEndian, &h); h.Terms.Version > formatVersion {
			err = fmt.Errorf("its encryption has format %d and this release reads format %d: upgrade FluidFS", h.Terms.Version, formatVersion)
		}
		return h, err
	}
	return h, fmt.Errorf("its file %q is damaged, and nothing can be read without that: restore it from a backup", HeaderName)
}

func unlock(base disk.FS, secret []byte) (k keyring, err error) {
	h, err := readHeader(base)
	if err != nil {
		return k, err
	}
	return h.open(secret)
}

func (h header) open(secret []byte) (k keyring, err error) {
	k.terms = h.Terms
	if k.lock, err = k.terms.lock(secret); err != nil {
		return k, err
	}
	key, err := k.lock.Open(nil, h.Nonce[:], h.Sealed[:], encode(h.Terms))
	if err != nil {
		return k, ErrWrongSecret
	}
	k.key = Key(key)
	return k, nil
}
