package volume

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// maxRememberedListings bounds the closed directories whose listings can be kept.
const maxRememberedListings = 32 << 10

// listingCache is what is known of the listings in the kernel. Like pages they
// have no timeout, and the kernel keeps them in step with its own changes. So they
// are checked when a directory is opened, and dropped if it loses its lease while
// it is open.
type listingCache struct {
	mu     sync.Mutex
	open   map[meta.Ino]*openDir
	listed map[meta.Ino]listedDir
}

// openDir is a directory with handles that use the kernel's cache.
type openDir struct {
	handles int
	term    uint64
	// unleased stays set until they are all closed. The kernel goes on caching
	// what they read, and each time it has to be stopped.
	unleased bool
	dropped  bool
}

// listedDir says that the kernel has no listing older than a state of its directory.
type listedDir struct {
	term       uint64
	lastOffset uint64
	ctime      time.Time
	// After this it is better read again, which renews all its entries at once.
	freshUntil time.Duration
}

func (c *listingCache) init() {
	c.open, c.listed = map[meta.Ino]*openDir{}, map[meta.Ino]listedDir{}
}

// enter notes a new handle if it may use the cache, and says whether what is in
// the cache is still good.
func (c *listingCache) enter(l leased, dir meta.Ino) (may, valid bool) {
	if l.c.v.cache.Load() == nil || !l.holds(dir, meta.ReadRight) {
		return false, false
	}
	n, err := l.Inode(dir)
	c.mu.Lock()
	defer c.mu.Unlock()
	d := c.open[dir]
	if err != nil || d != nil && !d.stillLeased(l, dir) {
		return false, false
	}
	if d == nil {
		d = &openDir{term: l.term}
		c.open[dir] = d
	}
	d.handles++
	was := c.listed[dir]
	return true, l.now < was.freshUntil && was.term == l.term && was.lastOffset == n.LastOffset && was.ctime.Equal(n.Ctime)
}

func (c *listingCache) leave(dir meta.Ino) {
	c.mu.Lock()
	defer c.mu.Unlock()
	d := c.open[dir]
	if d.unleased {
		delete(c.listed, dir)
	}
	if d.handles--; d.handles == 0 {
		delete(c.open, dir)
	}
}

func (d *openDir) stillLeased(l leased, dir meta.Ino) bool {
	d.unleased = d.unleased || d.term != l.term || !l.holds(dir, meta.ReadRight)
	return !d.unleased
}

// read notes that a handle is reading a directory for the cache, and reports
// whether the kernel may keep that.
func (c *listingCache) read(l leased, dir meta.Inode, fromStart bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	// It leaves out names that are newer than it, and others that share the cache do not.
	if now, err := l.Inode(dir.Ino); !c.open[dir.Ino].stillLeased(l, dir.Ino) || err != nil || now.LastOffset != dir.LastOffset {
		return false
	}
	if fromStart {
		putBounded(c.listed, dir.Ino, listedDir{l.term, dir.LastOffset, dir.Ctime, l.now + l.keep*2/3}, maxRememberedListings)
	}
	return true
}

// lost returns, once each, the open directories that have lost their lease.
func (c *listingCache) lost(l leased) (dirs []meta.Ino) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for dir, d := range c.open {
		if dir.Container() == l.c.id && !d.dropped && !d.stillLeased(l, dir) {
			d.dropped, dirs = true, append(dirs, dir)
		}
	}
	return dirs
}

func (c *listingCache) openIn(id ident.Container) []meta.Ino {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.DeleteFunc(slices.Collect(maps.Keys(c.open)), func(dir meta.Ino) bool { return dir.Container() != id })
}

// inUse returns the containers that have open directories.
func (c *listingCache) inUse() map[ident.Container]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	ids := map[ident.Container]bool{}
	for dir := range c.open {
		ids[dir.Container()] = true
	}
	return ids
}

// dropLostListings returns when the kernel has no listing that it could serve
// without a lease.
func (c *Container) dropLostListings() {
	c.view.mu.RLock()
	dirs := c.v.listings.lost(c.leasedTree())
	c.view.mu.RUnlock()
	for _, dir := range dirs {
		c.v.dropListing(dir)
	}
}

// dropListing may be called by a handler: no call waits with a listing's pages locked.
func (v *Volume) dropListing(dir meta.Ino) { (*v.cache.Load()).DropPages(dir, 0, 0) }
