package kv

import "slices"

// Prefixed returns the part of r whose keys start with prefix, less the prefix.
func Prefixed(r Reader, prefix []byte) Reader { return prefixedReader{r, prefix} }

// PrefixedWriter returns a Writer that puts prefix before every key.
func PrefixedWriter(w Writer, prefix []byte) Writer { return prefixedWriter{w, prefix} }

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
