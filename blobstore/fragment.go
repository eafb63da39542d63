package blobstore

import (
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/erasure"
)

// named reports whether data is what a name stands for: a blob, or a fragment of one.
// The store treats the two alike.
func named(h chunk.Hash, data []byte) bool { return erasure.Is(h, data) || chunk.Sum(data) == h }

// Pack returns data as Export would, had it been stored under a name.
func Pack(name chunk.Hash, data []byte) []byte {
	packed := make([]byte, 1, 1+len(data)+blocksFor(int64(len(data)))*blockHeaderBytes+blockBytes)
	packed[0] = formatVersion
	return appendBlocks(packed, name, data)
}

// PutForm is Put for one form of a blob, which it makes from the blob's bytes.
// The caller vouches for those.
func (s *Store) PutForm(blob chunk.Hash, data []byte, form erasure.Form, why Reason) error {
	data, err := form.Encode(blob, data)
	if err != nil {
		return err
	}
	name := form.Name(blob)
	return s.put(name, len(data), why, func(record []byte) []byte { return appendBlocks(record, name, data) })
}

// Forms returns the names of the fragments of a blob, of any code, that were here
// at the last Sync and still are.
func (s *Store) Forms(blob chunk.Hash) (names []chunk.Hash, err error) {
	var indexed []chunk.Hash
	prefix := append([]byte(entryPrefix), blob[:erasure.StemBytes]...)
	err = s.index.Scan(prefix, prefix, func(key, _ []byte) bool {
		name := chunk.Hash(key[len(entryPrefix):])
		if form, ok := erasure.FormOf(blob, name); ok && !form.IsWhole() {
			indexed = append(indexed, name)
		}
		return true
	})
	for i := 0; i < len(indexed) && err == nil; i++ {
		var found bool
		if _, found, err = s.Stat(indexed[i]); found {
			names = append(names, indexed[i])
		}
	}
	return names, err
}
