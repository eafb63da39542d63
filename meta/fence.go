package meta

import (
	"errors"
	"maps"
	"slices"

	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
)

// nobody is the origin of what is no node's own.
const nobody ident.Node = 0

// fence keeps leases from being granted again where eventual ops have had them
// recalled, or a busy holder would be back before the carrier. It widens each time
// that it proves too small, from some directories to their subtree to the container,
// so a backlog of any size costs three recalls.
//
// It falls when the backlog has drained. In case the carrier is gone, it is part of the
// session of nobody, which the commands that need it renew and any node may expire.
type fence struct {
	rights  Rights
	width   uint8
	waiting []ident.Node // the origins that it is for
}

// The widths of a fence.
const (
	aroundDirs = iota + 1
	aroundSubtree
	aroundContainer
)

func (f *fence) code(c *codec.Codec) {
	if codec.Uint(c, &f.width); f.width != 0 {
		f.rights.code(c)
		codeNodes(c, &f.waiting)
	}
}

func (f fence) covers(paths []Ancestry) bool {
	return !slices.ContainsFunc(paths, func(p Ancestry) bool { return f.rights.At(p).Self == NoRight })
}

// awaits reports whether all has been done that frees some directories for an origin.
func (l *leases) awaits(origin ident.Node, held []Ancestry) bool {
	f := l.all[nobody].fence
	return f.covers(held) && slices.Contains(f.waiting, origin) &&
		!slices.ContainsFunc(held, func(p Ancestry) bool { return l.all.Rival(origin, p, Session.Usable).Self != NoRight })
}

// fenceOff is for an eventual op that has met leases at some directories.
func (l *leases) fenceOff(origin ident.Node, held []Ancestry) (err error) {
	f := l.all[nobody].fence
	if !f.covers(held) {
		if f, err = l.widen(f, held); err != nil {
			return err
		}
	}
	if !slices.Contains(f.waiting, origin) {
		f.waiting = append(slices.Clone(f.waiting), origin)
	}
	l.renew(f)
	for _, dir := range slices.Sorted(maps.Keys(f.rights)) {
		path, err := l.ancestry(dir)
		if err == nil && f.width == aroundDirs {
			l.recall(origin, path, Grant{NoRight, WriteRight})
		} else if err == nil {
			err = l.recallSubtree(origin, path)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *leases) widen(f fence, held []Ancestry) (fence, error) {
	was := f.rights
	if f.rights, f.width = (Rights{}), min(f.width+1, aroundContainer); f.width == aroundDirs && len(held) <= maxFencedDirs {
		for _, path := range held {
			f.rights[path[0]] = Grant{WriteRight, NoRight}
		}
		return f, nil
	}
	f.width = max(f.width, aroundSubtree)
	for dir := range was {
		path, err := l.ancestry(dir)
		if err != nil {
			return f, err
		}
		held = append(slices.Clip(held), path)
	}
	common := slices.IndexFunc(held[0], func(dir Ino) bool {
		return dir.IsTop() || f.width == aroundSubtree && !slices.ContainsFunc(held, func(p Ancestry) bool { return !slices.Contains(p, dir) })
	})
	f.rights[held[0][common]] = both(WriteRight)
	return f, nil
}

// maxFencedDirs is how many directories a fence goes around one by one.
const maxFencedDirs = 8

// recallSubtree asks all nodes but one to hold nothing at a directory or below it.
func (l *leases) recallSubtree(node ident.Node, path Ancestry) (err error) {
	recalled := false
	for other, s := range l.all {
		left, holds := maps.Clone(s.Usable()), s.Usable().At(path) != Grant{}
		maps.DeleteFunc(left, func(dir Ino, g Grant) bool {
			p, ancestryErr := l.ancestry(dir)
			within := slices.Contains(p, path[0])
			err, holds = errors.Join(err, ancestryErr), holds || within && g != Grant{}
			return within
		})
		if other != node && holds {
			left.set(path, Grant{})
			l.change(other, func(s *Session) {
				s.recall(func(r Rights) {
					clear(r)
					maps.Copy(r, left)
				})
			})
			recalled = true
		}
	}
	if recalled {
		l.contested, l.swept = append(l.contested, path[0]), true
	}
	return err
}

func (l *leases) renew(f fence) {
	l.change(nobody, func(s *Session) {
		s.fence, s.Live = f, true
		s.Beats++
	})
}

// drained is for a command of eventual ops that have all been applied. Only those
// whom the fence is for keep it up, or take it down.
func (l *leases) drained(origin ident.Node, more bool) {
	f := l.all[nobody].fence
	i := slices.Index(f.waiting, origin)
	if i < 0 {
		return
	}
	if !more {
		f.waiting = slices.Delete(slices.Clone(f.waiting), i, i+1)
	}
	if len(f.waiting) == 0 {
		l.change(nobody, (*Session).end)
	} else {
		l.renew(f)
	}
}
