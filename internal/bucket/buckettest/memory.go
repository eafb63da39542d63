// Package buckettest has buckets for tests: in memory, behind a faulty link, and
// behind the S3 protocol on loopback.
package buckettest

import (
	"bytes"
	"context"
	"fmt"
	"hash/maphash"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/fluidfs/fluidfs/internal/bucket"
	"github.com/fluidfs/fluidfs/internal/disk/crypt"
)

// Tests open sets by the hundred, and their passphrases need no protection.
func init() { crypt.Iterations = 2 }

// Memory is a bucket that answers at once. As with S3, equal content has equal versions.
type Memory struct {
	// PageEntries is the length of a listing's pages. Set it before the first call.
	PageEntries int

	seed    maphash.Seed
	mu      sync.Mutex
	objects map[string]bucket.Object // nil once destroyed
}

// NewMemory returns an empty bucket.
func NewMemory() *Memory {
	return &Memory{PageEntries: 1000, seed: maphash.MakeSeed(), objects: map[string]bucket.Object{}}
}

// Destroy deletes the bucket itself.
func (m *Memory) Destroy() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.objects = nil
}

// Empty deletes every object, or makes a destroyed bucket anew.
func (m *Memory) Empty() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.objects = map[string]bucket.Object{}
}

// Contents returns a copy of every object, by name.
func (m *Memory) Contents() map[string][]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	contents := map[string][]byte{}
	for name, o := range m.objects {
		contents[name] = bytes.Clone(o.Data)
	}
	return contents
}

func (m *Memory) locked(ctx context.Context, call func() error) error {
	if ctx.Err() != nil {
		return fmt.Errorf("%w: %w", bucket.ErrUnavailable, ctx.Err())
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.objects == nil {
		return bucket.ErrNoBucket
	}
	return call()
}

// Get implements bucket.Store.
func (m *Memory) Get(ctx context.Context, name string, r bucket.Range) (o bucket.Object, err error) {
	err = m.locked(ctx, func() error {
		found, ok := m.objects[name]
		if !ok {
			return bucket.ErrNotFound
		}
		o = bucket.Object{Data: bytes.Clone(r.Of(found.Data)), Version: found.Version}
		return nil
	})
	return o, err
}

// Put implements bucket.Store.
func (m *Memory) Put(ctx context.Context, name string, data []byte, c bucket.Condition) (v bucket.Version, err error) {
	err = m.locked(ctx, func() error {
		if !c.Holds(m.objects[name].Version) {
			return bucket.ErrConflict
		}
		v = bucket.Version(strconv.FormatUint(maphash.Bytes(m.seed, data), 16))
		m.objects[name] = bucket.Object{Data: bytes.Clone(data), Version: v}
		return nil
	})
	return v, err
}

// Delete implements bucket.Store.
func (m *Memory) Delete(ctx context.Context, name string) error {
	return m.locked(ctx, func() error {
		delete(m.objects, name)
		return nil
	})
}

// List implements bucket.Store.
func (m *Memory) List(ctx context.Context, prefix, after string) (page bucket.Page, err error) {
	err = m.locked(ctx, func() error {
		var all []bucket.Entry
		for name, o := range m.objects {
			if name > after && strings.HasPrefix(name, prefix) {
				all = append(all, bucket.Entry{Name: name, Bytes: int64(len(o.Data))})
			}
		}
		slices.SortFunc(all, func(a, b bucket.Entry) int { return strings.Compare(a.Name, b.Name) })
		page = bucket.Page{Entries: all[:min(len(all), m.PageEntries)], More: len(all) > m.PageEntries}
		return nil
	})
	return page, err
}
