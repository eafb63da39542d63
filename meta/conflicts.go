package meta

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"path"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// Conflict is an inode that did not get the name which a node gave it. It is
// listed until it loses the name that it has instead, or is dismissed.
type Conflict struct {
	At     Link // where it is
	Wanted Link // where it was to be
	// Undone says that it is a directory whose move would have made a cycle, and
	// which stayed where it was. Otherwise it is a conflict copy.
	Undone bool
	Node   string
	Time   time.Time // by that node's clock
}

func (k *Conflict) code(c *codec.Codec) {
	k.Wanted.code(c)
	c.Bool(&k.Undone)
	c.String(&k.Node)
	c.Time(&k.Time)
}

func (op Link) conflictKey() []byte { return conflicts.named(op.Name, uint64(op.Ino), uint64(op.Dir)) }

// Conflicts returns up to limit of the open conflicts that match.
func (t Tree) Conflicts(limit int, match func(Conflict) bool) ([]Conflict, error) {
	return t.conflicts(conflicts.key(), limit, match)
}

// ConflictsOf returns those that an inode is the loser of.
func (t Tree) ConflictsOf(n Inode) ([]Conflict, error) {
	if !n.listed {
		return nil, nil
	}
	return t.conflicts(conflicts.key(uint64(n.Ino)), math.MaxInt, func(Conflict) bool { return true })
}

func (t Tree) conflicts(prefix []byte, limit int, match func(Conflict) bool) (list []Conflict, err error) {
	scanErr := t.Scan(prefix, nil, func(key, value []byte) bool {
		k := Conflict{At: linkOf(Ino(keyNumber(key, 0)), Ino(keyNumber(key, 1)), keyName(key, 2))}
		if err = decode(key, value, k.code); err == nil && match(k) {
			list = append(list, k)
		}
		return err == nil && len(list) < limit
	})
	return list, errors.Join(scanErr, err)
}

// list opens a conflict.
func (t *txn) list(k Conflict) error {
	k.Node, k.Time, t.Trial.Outcome.Copy = t.nodeName(), t.now, k.At.Ino
	if t.put(k.At.conflictKey(), k.code); k.Undone {
		t.dig(inodeGraves.key(uint64(k.Wanted.Dir), uint64(k.At.Ino)), 0) // so that it keeps its path
	}
	if last := len(t.actions) - 1; last >= 0 && t.actions[last].At == k.At && t.actions[last].Verb == Created {
		t.actions[last].Verb = Forked
	}
	return t.update(k.At.Ino, func(n *Inode) error {
		n.listed = true
		return nil
	})
}

func (t *txn) nodeName() string {
	return cmp.Or(t.name, t.leases.all[t.id.Origin].Name, fmt.Sprint(uint64(t.id.Origin)))
}

// Dismiss closes the conflict at a name, if there is one, and leaves the files
// as they are.
type Dismiss struct {
	At Link

	copy seen // unless it is a directory that stayed where it was
}

func (*Dismiss) kind() kind { return kindDismiss }

func (op *Dismiss) code(c *codec.Codec) {
	op.At.code(c)
	op.copy.code(c)
}

func (op *Dismiss) apply(t *txn) error {
	n, err := t.record(op.At.Ino)
	if err != nil {
		return err
	}
	wanted, err := t.wanted(n, op.At)
	if wanted != op.At.Name {
		t.subject = n.seen()
	}
	t.Writes.Delete(op.At.conflictKey())
	return err
}

// merge leaves the names as its origin saw them, even if the log chose the other winner.
func (op *Dismiss) merge(t *txn) error {
	f, err := t.find(op.At.Dir, op.At.Name, op.copy)
	switch {
	case err != nil:
		return err
	case f.astray:
		return (&Rename{FromDir: op.At.Dir, FromName: op.At.Name, ToDir: op.At.Dir, ToName: op.At.Name, subject: op.copy}).merge(t)
	case f.there:
		return (&Dismiss{At: f.at}).apply(t)
	}
	return unlessRefused(op.apply(t))
}

// wanted returns the name that an inode was to have, where it has one of them.
func (t Tree) wanted(n Inode, at Link) (string, error) {
	if !n.listed {
		return at.Name, nil
	}
	k := Conflict{Wanted: at}
	if err := t.readOptional(at.conflictKey(), k.code); err != nil || k.Undone {
		return at.Name, err
	}
	return k.Wanted.Name, nil
}

// rivals returns conflict copies that want a name.
func (t *txn) rivals(at Link) (list []Conflict, err error) {
	stem, ext := splitName(at.Name)
	prefix := stem + conflictMark
	if kept := MaxNameBytes - maxTagBytes - len(ext) - utf8.UTFMax; len(stem) > kept {
		prefix = stem[:kept]
	}
	near, err := collect(t.Tree, entries.named(prefix, uint64(at.Dir)), nil, maxRivals, func(key, value []byte) (e Entry, err error) {
		err = decode(key, value, e.code)
		return e, err
	})
	for i := 0; i < len(near) && err == nil; i++ {
		k := Conflict{At: linkOf(near[i].Ino, at.Dir, near[i].Name)}
		if err = t.readOptional(k.At.conflictKey(), k.code); !k.Undone && k.Wanted.Name == at.Name {
			list = append(list, k)
		}
	}
	return list, err
}

const (
	conflictMark = ".conflict-"
	maxPartBytes = 64 // of an extension, and of a node's name
	maxTagBytes  = len(conflictMark) + maxPartBytes + len("-20060102-150405-999999")
	// maxRivals is how many copies of a name one op compares. Any others stay, even
	// if they are alike.
	maxRivals = 64
)

func splitName(name string) (stem, ext string) {
	if ext = path.Ext(name); ext == name || len(ext) > maxPartBytes {
		ext = ""
	}
	return name[:len(name)-len(ext)], ext
}

// conflictName turns plan.txt into plan.conflict-NODE-TIME.txt, shortening the
// stem if it must. It makes a valid name of any valid one, whatever the node's.
func conflictName(name, node string, at time.Time, attempt int) string {
	stem, ext := splitName(name)
	node = strings.NewReplacer("/", "_", "\x00", "_").Replace(shorten(node, maxPartBytes))
	tag := conflictMark + node + "-" + at.UTC().Format("20060102-150405")
	if attempt > 1 {
		tag += fmt.Sprint("-", attempt)
	}
	return shorten(stem, MaxNameBytes-len(tag)-len(ext)) + tag + ext
}

// shorten cuts s to a length, and not within a character if s is text.
func shorten(s string, bytes int) string {
	if len(s) <= bytes {
		return s
	}
	for least := bytes - (utf8.UTFMax - 1); bytes > least && !utf8.RuneStart(s[bytes]); {
		bytes--
	}
	return s[:bytes]
}
