package node

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/fluidfs/fluidfs/fuse"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

// mount is a daemon's mount, from before it is made until its node may stop.
type mount struct {
	d Daemon
	n *Node

	started chan struct{} // closed once top and server are set
	top     meta.Ino
	server  *fuse.Server

	// unmounting is held by a call of Unmount, which keeps the node running.
	unmounting sync.Mutex
	// gone is closed when the mount is, and no such call is under way.
	gone      chan struct{}
	closeGone func()
}

func (d Daemon) newMount(n *Node) *mount {
	m := &mount{d: d, n: n, started: make(chan struct{}), gone: make(chan struct{})}
	m.closeGone = sync.OnceFunc(func() { close(m.gone) })
	return m
}

func (m *mount) start(ctx context.Context) (err error) {
	if m.d.Subdir != "" {
		if m.top, err = m.n.findDir(ctx, m.d.Subdir); err != nil {
			return err
		}
	}
	m.server, err = fuse.Mount(m.d.MountDir, m.n.volume, fuse.Options{
		AllowOther: m.d.AllowOther, ReadOnly: m.d.ReadOnly, Top: m.top,
		// mount(8) tells by this that a line of fstab is mounted.
		Source: m.d.DataDir,
		Meter:  m.n.meter, Log: m.n.config.Log,
	})
	if err != nil {
		return err
	}
	close(m.started)
	go func() {
		<-m.server.Done()
		m.unmounting.Lock()
		defer m.unmounting.Unlock()
		m.closeGone()
	}()
	return nil
}

// findDir needs a quorum only for a directory that this node has not heard of.
func (n *Node) findDir(ctx context.Context, name string) (meta.Ino, error) {
	n.glance(ctx, name)
	found, err := n.volume.View().Resolve(name)
	if err != nil || !found.IsDir() {
		if err = n.checkFollowed(name); err == nil {
			err = n.catchUpOn(ctx, name)
		}
		if err != nil {
			return 0, fmt.Errorf("cannot look for --subdir %q: %w", name, err)
		}
		found, err = n.volume.View().Resolve(name)
	}
	if _, refused := errors.AsType[meta.Refusal](err); refused || err == nil && !found.IsDir() {
		return 0, fmt.Errorf("--subdir %q is not a directory of this file system: make it through another mount, or name one by a path without symbolic links", name)
	}
	return found.Ino, err
}

func (m *mount) hasStarted() bool {
	select {
	case <-m.started:
		return true
	default:
		return false
	}
}

// Describe gives a subdirectory's present path, since the mount goes where that is moved.
func (m *mount) Describe() (control.Mount, error) {
	shown := control.Mount{Dir: control.Path(m.d.MountDir), Subdir: control.Path(m.d.Subdir), ReadOnly: m.d.ReadOnly}
	if shown.Subdir == "" || !m.hasStarted() {
		return shown, nil
	}
	view := m.n.volume.View()
	found, err := view.Locate(m.top)
	if errors.Is(err, meta.ErrNotFound) || err == nil && found.Links == 0 {
		return shown, fmt.Errorf("the directory that was mounted as --subdir %q has been removed: unmount, and mount again", m.d.Subdir)
	} else if err != nil {
		return shown, err
	}
	now, err := view.PathOf(found)
	if err == nil {
		shown.Subdir = control.Path(now)
	}
	return shown, err
}

// Unmount is control.Mounter's.
func (m *mount) Unmount(ctx context.Context, force bool, progress func(control.Progress)) (control.Outcome, error) {
	outcome := control.Outcome{Warnings: []string{}}
	if !m.hasStarted() {
		return outcome, errors.New("the node is still starting: try again in a moment")
	}
	if !m.unmounting.TryLock() {
		return outcome, errors.New("the node is being unmounted already: let that end, or interrupt it")
	}
	var unmounted bool
	defer func() {
		context.AfterFunc(ctx, func() {
			defer m.unmounting.Unlock()
			if unmounted { // though a copy in another namespace may keep the connection open
				m.closeGone()
			}
		})
	}()

	if force {
		unmounted = true
		err := m.server.Unmount()
		if left := m.n.volume.Backlog(); left.Ops+left.DirtyFiles > 0 {
			outcome.Warnings = append(outcome.Warnings, "some work may not have committed: keep the data directory, and start the node again to commit it")
		}
		return outcome, err
	}
	commit := func() error {
		err := m.n.Sync(ctx, progress)
		if errors.Is(err, volume.ErrForked) { // and so committed
			outcome.Warnings, err = append(outcome.Warnings, err.Error()), nil
		}
		return err
	}
	// The first commit leaves a mount that works if it fails. The second is for what
	// was written meanwhile.
	if err := commit(); err != nil {
		return outcome, fmt.Errorf("still mounted, since %w; with --force the work waits on disk for the next start", err)
	}
	if err := m.server.UnmountIdle(); err != nil {
		return outcome, fmt.Errorf("%w; end what uses it (fuser -vm lists that), or give --force", err)
	}
	unmounted = true
	if err := commit(); err != nil {
		return outcome, fmt.Errorf("unmounted, but %w; start the node again to commit the rest", err)
	}
	return outcome, nil
}
