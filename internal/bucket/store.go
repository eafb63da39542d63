// Package bucket keeps objects in S3-compatible buckets. A Store is one bucket;
// retrying, counting and sealing are wrappers around that interface; and a Set
// is the buckets of one directory, each checked before it is used.
package bucket

import (
	"context"
	"errors"
	"iter"
)

// MaxObjectBytes bounds what is put, and so what a store can make us read.
const MaxObjectBytes = 128 << 20

// Store is a bucket, or the part of one under a prefix. Each call is atomic, and
// sees every call that returned before it began. It is safe for concurrent use.
//
// Names are short paths of ASCII letters, digits, '-', '_', '.' and '/'. They are
// stored in the clear, so they must say nothing of users' data.
type Store interface {
	// Get returns a range of an object: less, or nothing, where the object ends first.
	Get(ctx context.Context, name string, r Range) (Object, error)
	// Put stores an object if the condition holds, and else returns ErrConflict.
	// After any error but ErrUnknown it has had no effect. It keeps no part of data.
	Put(ctx context.Context, name string, data []byte, c Condition) (Version, error)
	// Delete removes an object, if there is one.
	Delete(ctx context.Context, name string) error
	// List returns, in order, the first of the names that have the prefix and
	// sort after a name, which may be empty.
	List(ctx context.Context, prefix, after string) (Page, error)
}

// The kinds of error. A call that its context ends also wraps the context's error.
var (
	// ErrNotFound says that the bucket is there, and has no such object.
	ErrNotFound = errors.New("no such object")
	// ErrConflict says that a put lost to another, and had no effect: read again.
	ErrConflict = errors.New("the object has changed")
	// ErrUnknown says that a put or a delete may have taken effect, or may yet.
	ErrUnknown = errors.New("the outcome is unknown")
	// ErrUnavailable says that the store is out of reach or busy: try later.
	ErrUnavailable = errors.New("the store is unavailable")
	// ErrRefused says that trying again will not help until somebody acts.
	ErrRefused = errors.New("the store refuses")
	// ErrNoBucket says that the bucket itself is gone, with all that it held.
	ErrNoBucket = errors.New("the bucket does not exist")
	// ErrDamaged says that an object is not what was stored under its name.
	ErrDamaged = errors.New("the object is damaged")
)

// Version names an object's content in one store.
type Version string

// Object is what a Get found.
type Object struct {
	Data    []byte
	Version Version // given with ErrDamaged too; not for a range that begins past the end
}

// Range is a part of an object. A Length of zero reaches to its end.
type Range struct{ Offset, Length int64 }

// Whole is all of an object.
var Whole = Range{}

// Of returns the part of data that is in the range.
func (r Range) Of(data []byte) []byte {
	data = data[min(r.Offset, int64(len(data))):]
	if r.Length > 0 {
		data = data[:min(r.Length, int64(len(data)))]
	}
	return data
}

// Condition is what a put expects to find.
type Condition struct {
	Checked bool
	Version Version // empty for no object
}

// The conditions that name no version.
var (
	Always   = Condition{}
	IfAbsent = Condition{Checked: true}
)

// IfVersion expects a version. For the empty one it is IfAbsent.
func IfVersion(v Version) Condition { return Condition{Checked: true, Version: v} }

// Holds reports whether the condition holds of a version, or of the empty one.
func (c Condition) Holds(v Version) bool { return !c.Checked || c.Version == v }

// Entry is an object in a listing.
type Entry struct {
	Name  string
	Bytes int64
}

// Page is a part of a listing. If there is More, it has at least one entry.
type Page struct {
	Entries []Entry
	More    bool
}

// All lists page after page. It ends with the first error.
func All(ctx context.Context, s Store, prefix, after string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for last, more := after, true; more; {
			page, err := s.List(ctx, prefix, last)
			if err != nil {
				yield(Entry{}, err)
				return
			}
			for _, e := range page.Entries {
				if last = e.Name; !yield(e, nil) {
					return
				}
			}
			more = page.More
		}
	}
}
