package kv

import "slices"

// Prefixed returns the part of r whose keys start with prefix, less the prefix.
func Prefixed(r Reader, prefix []byte) Reader { return prefixedReader{r, prefix} }

// PrefixedWriter returns a Writer that puts prefix before every key.
func PrefixedWriter(w Writer, prefix []byte) Writer {
	if b, ok := w.(*Batch); ok {
		return prefixedBatch{b, prefix}
	}
	return prefixedWriter{w, prefix}
}

type prefixedReader struct {
	base   Reader
	prefix []byte
}

func (r prefixedReader) Get(key []byte) ([]byte, bool, error) {
	return r.base.Get(slices.Concat(r.prefix, key))
}

func (r prefixedReader) Scan(prefix, from []byte, visit func(key, value []byte) bool) error {
	return r.base.Scan(slices.Concat(r.prefix, prefix), slices.Concat(r.prefix, from),
		func(key, value []byte) bool { return visit(key[len(r.prefix):], value) })
}

type prefixedWriter struct {
	base   Writer
	prefix []byte
}

func (w prefixedWriter) Put(key, value []byte) { w.base.Put(slices.Concat(w.prefix, key), value) }
func (w prefixedWriter) Delete(key []byte)     { w.base.Delete(slices.Concat(w.prefix, key)) }

// prefixedBatch allocates no keys, since a batch copies them.
type prefixedBatch struct {
	base   *Batch
	prefix []byte
}

func (w prefixedBatch) Put(key, value []byte) { w.base.Put(w.whole(key), value) }
func (w prefixedBatch) Delete(key []byte)     { w.base.Delete(w.whole(key)) }

func (w prefixedBatch) whole(key []byte) []byte {
	w.base.key = append(append(w.base.key[:0], w.prefix...), key...)
	return w.base.key
}
