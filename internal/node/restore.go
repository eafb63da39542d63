package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// Restore brings back a file or a tree, and returns when that is as safe as after an fsync.
func (n *Node) Restore(ctx context.Context, r control.Restoration, caller control.Owner, progress func(control.Progress)) (control.Restored, error) {
	what := volume.Restoration{
		From: path.Join("/", string(r.Path)), To: path.Join("/", string(cmp.Or(r.To, r.Path))), UID: caller.UID, GID: caller.GID,
		Progress: func(so volume.Restored) { progress(control.Progress{DoneBytes: so.Bytes, TotalBytes: so.Bytes}) },
	}
	if what.To != what.From && bypath.Within(what.To, what.From) {
		return control.Restored{}, fmt.Errorf("%q lies in %q: restore it to a place outside itself", what.To, what.From)
	}
	if err := cmp.Or(n.checkChoice(r), n.checkPresent(what.From), n.checkFollowed(what.To)); err != nil {
		return control.Restored{}, err
	}
	if err := n.muster(ctx, what.From); err != nil {
		return control.Restored{}, err
	}
	since, err := n.choosePast(r, &what)
	if err != nil {
		return control.Restored{}, err
	}
	done, err := n.volume.Restore(ctx, what)
	for _, id := range n.containersAt(what.To) {
		err = cmp.Or(err, n.volume.SyncDir(ctx, meta.TopOf(id)))
	}
	result := control.Restored{
		Files: done.Files, Directories: done.Dirs, Bytes: done.Bytes, Unchanged: done.Unchanged,
		DeletedAt: since.UTC(), Missed: done.Missed, Misses: []control.Miss{},
	}
	for _, m := range done.Misses {
		result.Misses = append(result.Misses, control.Miss{Path: control.Path(m.Path), Reason: m.Why.Error()})
	}
	return result, explainRestore(r, what, done, err)
}

func (n *Node) checkChoice(r control.Restoration) error {
	switch dated := !r.At.IsZero(); {
	case r.Version != "" && (dated || r.Snapshot != ""), dated && r.Snapshot != "":
		return errors.New("give only one of --version, --at and --snapshot")
	case r.At.After(n.volume.Now()):
		return fmt.Errorf("%s has not come yet: give a time in the past", r.At.Format(time.RFC3339))
	}
	return nil
}

// muster brings all that is at or under a path up to date, as far as the mount promises.
func (n *Node) muster(ctx context.Context, name string) error {
	if err := n.freshen(ctx, name); err != nil || n.config.eventual() {
		return err
	}
	for _, id := range n.containersAt(name) {
		if err := n.volume.Muster(ctx, id); err != nil {
			return fmt.Errorf("cannot learn the latest changes under %q (see fluidctl status): %w", name, err)
		}
	}
	return nil
}

// containersAt returns the container that a path lies in, or would, and then those under it.
func (n *Node) containersAt(name string) []ident.Container {
	passed, _, _ := n.trace(name)
	found := passed[len(passed)-1:]
	for _, id := range n.forest.Containers() {
		if top, err := n.topOf(id); err == nil && id != found[0] && bypath.Within(top, name) {
			found = append(found, id)
		}
	}
	return found
}

// choosePast also returns when the deletion began that is to be undone, if it is one.
func (n *Node) choosePast(r control.Restoration, what *volume.Restoration) (since time.Time, err error) {
	view := n.volume.View()
	switch what.Replace = true; {
	case r.Version != "":
		id, err := meta.ParseOpID(r.Version)
		what.Past = view.WithVersion(id)
		return since, err
	case r.Snapshot != "":
		in := n.containersAt(what.From)[0]
		s, err := n.snapshot(in, r.Snapshot)
		what.Past = n.forest.InSnapshot(in, s)
		return since, err
	case !r.At.IsZero():
		what.Past = view.At(r.At)
		return since, nil
	}
	what.Replace = false
	if what.Past, since, err = view.Undeleted(what.From); errors.Is(err, meta.ErrNotFound) {
		err = fmt.Errorf("nothing at or under %q is known to have been deleted: see fluidctl history, and choose with --version, --at or --snapshot", what.From)
	}
	return since, err
}

func explainRestore(r control.Restoration, what volume.Restoration, done volume.Restored, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, volume.ErrNoPast) && r.Version != "":
		return fmt.Errorf("%q has no version %s, or it has expired: see fluidctl history", what.From, r.Version)
	case errors.Is(err, volume.ErrNoPast) && r.Snapshot != "":
		return fmt.Errorf("the snapshot %q has nothing at %q", r.Snapshot, what.From)
	case errors.Is(err, volume.ErrNoPast):
		return fmt.Errorf("nothing was at %q at that time, or it has expired: see fluidctl history", what.From)
	case done.Files+done.Dirs == 0:
		return fmt.Errorf("cannot restore to %q: %w", what.To, err)
	}
	return fmt.Errorf("the restore stopped after %d files, and goes on if it is run again: %w", done.Files, err)
}
