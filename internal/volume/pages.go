package volume

import (
	"context"

	"github.com/fluidfs/fluidfs/meta"
)

// maxRemembered bounds the closed files whose cached pages can be kept. The
// others are merely read again.
const maxRemembered = 128 << 10

// pages is what is known of the kernel's cache of a file. The kernel keeps pages
// without a timeout, and in step with the writes that pass through it, so the
// question is whether another node has written since it last dropped them.
type pages struct {
	version meta.OpID // the last one that was noticed
	valid   bool      // the cache holds nothing else
	upsets  uint64    // how often it has gone out of date
	stale   bool      // and the kernel has not been told
}

func (ft *fileTable) recall(n meta.Inode) pages {
	version, known := ft.cached[n.Ino]
	delete(ft.cached, n.Ino)
	return pages{version: n.Version, valid: known && version == n.Version}
}

func (ft *fileTable) remember(f *file) {
	if !f.pages.valid {
		return
	}
	for ino := range ft.cached {
		if len(ft.cached) < maxRemembered {
			break
		}
		delete(ft.cached, ino)
	}
	ft.cached[f.ino] = f.pages.version
}

// notice compares the file's version with the last one noticed.
func (ft *fileTable) notice(f *file, version meta.OpID) pages {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if version != f.pages.version {
		ft.upset(f, version)
	}
	return f.pages
}

// wrote records the end of a draft. The cache is of the new version only if that
// is the draft as it stood, and nothing else was noticed since the draft's base.
func (ft *fileTable) wrote(f *file, base, version meta.OpID, asDrafted bool) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if !asDrafted || f.pages.version != base {
		ft.upset(f, version)
	}
	f.pages.version = version
}

func (ft *fileTable) upset(f *file, version meta.OpID) {
	f.pages = pages{version: version, upsets: f.pages.upsets + 1, stale: true}
	ft.stale.ring()
}

// dropped records that the kernel emptied its cache after so many upsets.
func (ft *fileTable) dropped(f *file, upsets uint64) {
	ft.mu.Lock()
	defer ft.mu.Unlock()
	if f.pages.upsets == upsets {
		f.pages.valid = true
	}
}

// watchPages looks for new versions of open files, so that a program which keeps
// one open does not read old pages for ever.
func (v *Volume) watchPages(ctx context.Context) error {
	for {
		select {
		case <-v.files.moved:
		case <-ctx.Done():
			return ctx.Err()
		}
		for _, f := range v.files.filter(func(*file) bool { return true }) {
			n, err := v.inode(f.ino)
			if err == nil && n.Version.Origin != v.cfg.Self {
				v.files.notice(f, n.Version)
			}
		}
	}
}

// StaleFiles waits until there are open files whose cached pages are out of
// date, and returns them.
func (v *Volume) StaleFiles(ctx context.Context) ([]meta.Ino, error) {
	select {
	case <-v.files.stale:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	v.files.mu.Lock()
	defer v.files.mu.Unlock()
	var stale []meta.Ino
	for _, f := range v.files.byIno {
		if f.pages.stale {
			stale, f.pages.stale = append(stale, f.ino), false
		}
	}
	return stale, nil
}
