package kv

import (
	"bytes"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// MaxPagedBytes bounds each key and value of a store that is copied in pages.
const MaxPagedBytes = 3 << 20

// Pair is a key and its value.
type Pair struct{ Key, Value []byte }

// Page is consecutive pairs of a store: the piece in which a state is dumped and restored.
type Page []Pair

// ReadPage returns pairs as Scan visits them, less the prefix, up to the one that takes them
// past maxBytes. It also returns the whole key at which to go on, or nil if none are left.
func ReadPage(r Reader, prefix, from []byte, maxBytes int) (page Page, next []byte, err error) {
	err = r.Scan(prefix, from, func(key, value []byte) bool {
		if maxBytes <= 0 && len(page) > 0 {
			next = bytes.Clone(key)
			return false
		}
		page, maxBytes = append(page, Pair{bytes.Clone(key[len(prefix):]), bytes.Clone(value)}), maxBytes-len(key)-len(value)
		return true
	})
	return page, next, err
}

// CopyTo puts the pairs.
func (p Page) CopyTo(w Writer) {
	for _, pair := range p {
		w.Put(pair.Key, pair.Value)
	}
}

// Code lists the page's fields.
func (p *Page) Code(c *codec.Codec) {
	codec.Slice(c, (*[]Pair)(p), func(pair *Pair, c *codec.Codec) {
		c.Bytes(&pair.Key)
		c.Bytes(&pair.Value)
		c.Require(max(len(pair.Key), len(pair.Value)) <= MaxPagedBytes)
	})
}
