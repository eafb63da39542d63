package replication

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

// Check says what to check, and whom to tell.
type Check struct {
	Path string
	// Refresh brings a container's replica up to date, if it can.
	Refresh  func(context.Context, ident.Container)
	Report   func(Finding)
	Progress func(doneBytes, totalBytes int64)
}

// Finding is what is wrong with a file: a Fault of its metadata, or else Harm to its content.
type Finding struct {
	Path  string // empty if it cannot be found
	Fault string
	Harm
	// Old says that the harm is only to earlier versions, or to a file that has been removed.
	Old bool
}

// Checked is what a check went through.
type Checked struct {
	Files, Versions int64
	// Containers had something checked, and Skipped are those of which this node has no state.
	Containers, Skipped []ident.Container
	// Unheard says why some core nodes' records were not checked.
	Unheard map[ident.Node]error
}

// Check checks the files at or under a path, and the namespace of each container that lies
// wholly there. It goes by the replicas as they are at its start, and so sees no later write.
// Every record that a node owes of their content is read from its disk and hashed.
func (s *Service) Check(ctx context.Context, what Check) (Checked, error) {
	k := &check{Check: what, s: s, began: time.Now(), trees: map[ident.Container]meta.Tree{}, audits: map[ident.Container]*contentCheck{}}
	for _, id := range s.config.Forest.Containers() {
		if replica := s.config.Forest.Find(id); replica != nil {
			tree, release := replica.Hold()
			defer release()
			if _, err := tree.Info(); !errors.Is(err, meta.ErrNotFound) {
				k.trees[id] = tree
			}
		}
	}
	k.frozen = s.config.Forest.Through(func(id ident.Container, read func(meta.Tree) error) error {
		if tree, held := k.trees[id]; held {
			return read(tree)
		}
		return behind(id)
	})
	inspect, unheard := s.keepers.inspect()
	k.inspect = inspect
	root, err := k.frozen.Resolve(clean(what.Path))
	if err != nil {
		return Checked{}, fmt.Errorf("%q: %w", what.Path, err)
	}
	if err = k.cover(ctx, root, k.measureContainer, k.measureFile); err == nil {
		err = k.cover(ctx, root, k.container, k.file)
	}
	k.Containers = slices.Sorted(maps.Keys(k.audits))
	for i := 0; i < len(k.Containers) && err == nil; i++ {
		err = k.audits[k.Containers[i]].finish(ctx)
	}
	k.Unheard = unheard()
	return k.Checked, err
}

// check is one run of Check.
type check struct {
	Check
	Checked
	s       *Service
	began   time.Time
	trees   map[ident.Container]meta.Tree
	frozen  *meta.Forest // of those
	inspect judge
	audits  map[ident.Container]*contentCheck

	doneBytes, totalBytes int64
}

// cover visits the containers that lie at or under a root, and the files there that are in none of those.
func (k *check) cover(ctx context.Context, root meta.Located, container func(context.Context, ident.Container) error, file func(context.Context, ident.Container, meta.Ino) error) error {
	var whole func(id ident.Container) error
	whole = func(id ident.Container) error {
		tree, held := k.trees[id]
		if !held {
			k.Skipped = with(k.Skipped, id)
			return nil
		}
		grafts, err := tree.Grafts()
		if err == nil {
			err = container(ctx, id)
		}
		for i := 0; i < len(grafts) && err == nil; i++ {
			if grafts[i].State == meta.GraftMade {
				err = whole(grafts[i].Container)
			}
		}
		return err
	}
	switch {
	case root.Ino.IsTop():
		return whole(root.In)
	case !root.IsDir():
		return file(ctx, root.In, root.Ino)
	}
	return k.frozen.Walk(root.Ino, func(_ meta.Ino, e meta.Entry) error {
		switch {
		case e.IsGraft():
			if err := whole(e.Ino.Container()); err != nil {
				return err
			}
			return fs.SkipDir
		case e.IsRegular():
			return file(ctx, root.In, e.Ino)
		}
		return ctx.Err()
	})
}

func (k *check) measureContainer(_ context.Context, id ident.Container) error {
	usage, _ := k.trees[id].Usage() // Check will tell of a failure
	k.totalBytes += usage.Bytes
	return nil
}

func (k *check) measureFile(ctx context.Context, in ident.Container, ino meta.Ino) error {
	n, err := k.trees[in].Inode(ino)
	if err != nil {
		k.Report(Finding{Path: clean(k.Path), Fault: fmt.Sprintf("inode %d, which has a name here or below, cannot be read: %v", ino, err)})
	}
	k.totalBytes += n.Size
	return ctx.Err()
}

func (k *check) container(ctx context.Context, id ident.Container) error {
	k.Progress(k.doneBytes, k.totalBytes)
	err := k.trees[id].Check(ctx, func(f meta.Fault) error {
		k.Report(Finding{Path: pathOf(k.frozen, id, f.Ino), Fault: fmt.Sprintf("inode %d: %s", f.Ino, f.Problem)})
		return nil
	})
	if err == nil {
		err = k.file(ctx, id, 0)
	}
	if err != nil {
		return err
	}
	return k.audits[id].finish(ctx)
}

// file checks the content of a file or, for zero, of all that a container has.
func (k *check) file(ctx context.Context, in ident.Container, ino meta.Ino) error {
	if k.audits[in] == nil {
		k.audits[in] = k.newContentCheck(in)
	}
	files, versions, err := k.audits[in].addFile(ctx, k.trees[in], ino)
	k.Files, k.Versions = k.Files+files, k.Versions+versions
	return err
}
