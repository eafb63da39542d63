package bucket

import (
	"bytes"
	"context"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

// A sealed object is blocks, each of which can be read alone, so that a range
// costs one request. The last block, and no other, is short: perhaps empty.
//
//	version  1 byte
//	salt     16 bytes   random at each put, and the same in all its blocks
//	content  16 KiB     AES-256-GCM, with the block's number as the nonce
//	tag      16 bytes
//
// The key is derived from the directory's, the version, the salt and a label,
// which has the bucket's place and the object's name. So it seals only one content.
const (
	sealVersion = 1
	headBytes   = 1 + 16
	blockBytes  = 16 << 10
	extraBytes  = headBytes + 16
	sealedBytes = blockBytes + extraBytes
)

func blockCipher(key crypt.Key, head []byte, label string) cipher.AEAD {
	return key.Cipher("fluidfs object " + string(head) + label)
}

func nonce(block int64) []byte {
	return binary.LittleEndian.AppendUint64(make([]byte, 4, 12), uint64(block))
}

func seal(key crypt.Key, label string, plain []byte) []byte {
	head := [headBytes]byte{sealVersion}
	_, _ = rand.Read(head[1:]) // it never fails
	aead, blocks := blockCipher(key, head[:], label), len(plain)/blockBytes+1
	out := make([]byte, 0, len(plain)+blocks*extraBytes)
	for i := range blocks {
		out = aead.Seal(append(out, head[:]...), nonce(int64(i)), plain[i*blockBytes:min(len(plain), (i+1)*blockBytes)], nil)
	}
	return out
}

// unseal opens the blocks from first on. Unless it gets all the bytes that were
// wanted, they must end with the object's last block.
func unseal(key crypt.Key, label string, data []byte, first, wantedBytes int64) ([]byte, error) {
	if len(data) < extraBytes || len(data)%sealedBytes == 0 && int64(len(data)) != wantedBytes {
		return nil, ErrDamaged
	}
	// A newer release raises the marker's version first, so another one here is damage.
	head := data[:headBytes]
	aead, plain := blockCipher(key, head, label), make([]byte, 0, len(data))
	for block := range slices.Chunk(data, sealedBytes) {
		rest, same := bytes.CutPrefix(block, head)
		var err error
		if plain, err = aead.Open(plain, nonce(first), rest, nil); err != nil || !same || head[0] != sealVersion {
			return nil, ErrDamaged
		}
		first++
	}
	return plain, nil
}

// sealed is a folder of a store, in which everything is encrypted and authenticated.
type sealed struct {
	store  Store
	key    crypt.Key
	folder string
	place  int
}

func (s sealed) label(name string) string { return fmt.Sprint(s.place, "/", name) }

func (s sealed) Get(ctx context.Context, name string, r Range) (Object, error) {
	first := r.Offset / blockBytes
	blocks := Range{Offset: first * sealedBytes}
	if r.Length > 0 {
		blocks.Length = ((r.Offset+r.Length-1)/blockBytes + 1 - first) * sealedBytes
	}
	o, err := s.store.Get(ctx, s.folder+name, blocks)
	if err != nil || first > 0 && len(o.Data) == 0 {
		return Object{}, err
	}
	plain, err := unseal(s.key, s.label(name), o.Data, first, blocks.Length)
	if err != nil {
		return Object{Version: o.Version}, fmt.Errorf("%s: %w", name, err)
	}
	return Object{Range{r.Offset % blockBytes, r.Length}.Of(plain), o.Version}, nil
}

func (s sealed) Put(ctx context.Context, name string, data []byte, c Condition) (Version, error) {
	return s.store.Put(ctx, s.folder+name, seal(s.key, s.label(name), data), c)
}

func (s sealed) Delete(ctx context.Context, name string) error {
	return s.store.Delete(ctx, s.folder+name)
}

func (s sealed) List(ctx context.Context, prefix, after string) (Page, error) {
	page, err := s.store.List(ctx, s.folder+prefix, s.folder+after)
	for i, e := range page.Entries {
		page.Entries[i] = Entry{strings.TrimPrefix(e.Name, s.folder), max(0, e.Bytes-(e.Bytes/sealedBytes+1)*extraBytes)}
	}
	return page, err
}
