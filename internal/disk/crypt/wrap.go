package crypt

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
)

// maxIterations keeps a wrapped key from a stranger from taking hours to refuse.
const maxIterations = 20_000_000

// NewKey returns a random key.
func NewKey() (k Key) {
	_, _ = rand.Read(k[:]) // it never fails
	return k
}

// Cipher returns AES-256-GCM with the key that k has for a purpose.
func (k Key) Cipher(purpose string) cipher.AEAD {
	// Both fail only for other lengths.
	derived, _ := hkdf.Expand(sha256.New, k[:], purpose, len(k))
	aead, _ := newAEAD(derived)
	return aead
}

// Wrap seals a key with a secret, as a directory's header does, to be kept elsewhere.
func Wrap(key Key, secret []byte) (_ []byte, err error) {
	k := keyring{terms: newTerms(), key: key}
	if k.lock, err = k.terms.lock(secret); err != nil {
		return nil, err
	}
	return encode(k.header()), nil
}

// Unwrap returns the key that Wrap sealed, or ErrWrongSecret.
func Unwrap(wrapped, secret []byte) (Key, error) {
	var h header
	n, err := binary.Decode(wrapped, binary.LittleEndian, &h)
	if err != nil || n != len(wrapped) || h.Terms.Version != formatVersion || h.Terms.Iterations > maxIterations {
		return Key{}, errors.New("the wrapped key is malformed")
	}
	k, err := h.open(secret)
	return k.key, err
}
