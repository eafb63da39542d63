package node

import (
	"context"
	"fmt"
	"maps"
	"path"
	"reflect"
	"slices"

	"github.com/fluidfs/fluidfs/client"
	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/internal/promise"
	"github.com/fluidfs/fluidfs/internal/volume"
	"github.com/fluidfs/fluidfs/meta"
)

func noProgress(control.Progress) {}

// describe says of a file as much as want does.
func (c *computer) describe(name string, want promise.File) (got promise.File) {
	c.w.t.Helper()
	ctx := c.w.t.Context()
	a, err := c.lookup(name)
	c.w.must(err)
	got = promise.File{Mode: fmt.Sprintf("%o", a.Mode), Target: a.Target}
	if a.IsRegular() {
		content, err := c.read(name)
		c.w.must(err)
		got.Digest, got.Links = promise.Digest(content), a.Links
	}
	attributes, err := c.volume.XattrNames(ctx, a.Ino)
	c.w.must(err)
	for _, attribute := range attributes {
		value, err := c.volume.Xattr(ctx, a.Ino, attribute)
		c.w.must(err)
		if got.Xattrs == nil {
			got.Xattrs = map[string]string{}
		}
		got.Xattrs[attribute] = string(value)
	}
	if want.Owner != "" {
		got.Owner = fmt.Sprintf("%d:%d", a.UID, a.GID)
	}
	if want.Modified != 0 {
		got.Modified = a.Mtime.UnixNano()
	}
	if want.HoleAt != 0 {
		h, _, err := c.openFile(name, volume.Access{})
		c.w.must(err)
		got.HoleAt, err = h.Find(ctx, want.HoleAt, true)
		c.w.must(err, h.Release(ctx))
	}
	return got
}

func (c *computer) wantEqual(what string, got, want any) {
	c.w.t.Helper()
	if !reflect.DeepEqual(got, want) {
		c.w.t.Errorf("%s has for %s\n%+v, and should have\n%+v", c.Name, what, got, want)
	}
}

// holds checks all that a node shows, and changes nothing.
func (c *computer) holds(want promise.Contents) {
	c.w.t.Helper()
	unseen := maps.Clone(want.Tree)
	c.w.must(c.walk("/", meta.Root, func(name string, _ meta.Ino, _ meta.Entry) error {
		c.wantEqual(name, c.describe(name, unseen[promise.Key(name)]), unseen[promise.Key(name)])
		delete(unseen, promise.Key(name))
		return nil
	}))
	c.wantEqual("missing files", unseen, map[string]promise.File{})
	for name, file := range want.Snapshots {
		c.wantEqual(name, c.describe(name, file), file)
	}

	status, conflicts, codes := c.status(), map[string]string{}, map[string]string{}
	for _, k := range c.conflicts() {
		conflicts[string(k.Path)] = string(k.Copy)
	}
	for _, k := range status.Containers[1:] {
		codes[string(k.Path)] = k.Policy.Erasure
	}
	c.wantEqual("conflicts", fmt.Sprint(conflicts), fmt.Sprint(want.Conflicts))
	c.wantEqual("containers", fmt.Sprint(codes), fmt.Sprint(want.Containers))
	c.wantEqual("pins", fmt.Sprint(status.Pins), fmt.Sprint(want.Pins[c.Name]))
}

// remembers restores each version of a history, beside its file.
func (c *computer) remembers(history map[string][]string) {
	c.w.t.Helper()
	ctx := c.w.t.Context()
	for name, want := range history {
		page, err := c.served.Revisions(ctx, name, nil)
		c.w.must(err)
		var got []string
		for i, r := range slices.Backward(page.Revisions) {
			if r.Version != "" && r.Size > 0 {
				to := fmt.Sprint(name, "-", i)
				_, err := c.served.Restore(ctx, control.Restoration{Path: control.Path(name), Version: r.Version, To: control.Path(to)}, control.Owner{}, noProgress)
				c.w.must(err)
				got = append(got, c.describe(to, promise.File{}).Digest)
			}
		}
		c.wantEqual("the history of "+name, got, want)
	}
}

// serves checks that a client can go on with what it has kept.
func (c *computer) serves(kept promise.Client) {
	c.w.t.Helper()
	ctx, cancel := context.WithTimeout(c.w.t.Context(), patience)
	defer cancel()
	addrs, stop := c.w.serve(c)
	defer stop()
	program, err := client.New(client.Config{Token: kept.Token, Addrs: addrs, Dial: (&port{net: c.w.net}).dial})
	c.w.must(err)
	defer program.Close()
	for batch, err := range program.Watch(ctx, kept.Path, kept.Cursor) {
		if c.w.must(err); len(batch.Events) > 0 {
			c.wantEqual("the first event", batch.Events[0], client.Event{Change: client.Created, Path: kept.Path})
			break
		}
	}
	_, err = program.Append(ctx, kept.Path, []byte("more"), client.IfVersion(kept.Version))
	c.w.must(err)
}

// goOn has each node add a file to each container. That must show everywhere, and leave
// all sound, through a collection and a restart.
func (w *world) goOn(want promise.Contents, restart func()) {
	w.t.Helper()
	first, added := w.running()[0], files{}
	for _, c := range w.running() {
		for _, dir := range append(slices.Collect(maps.Keys(want.Containers)), "/") {
			name := path.Join(dir, "new from "+c.Name)
			added[name] = name
			w.must(c.write(name, name))
		}
		c.commit()
	}
	long, err := first.read("/files/long")
	w.must(err, first.append("/files/long", "The end."))
	added["/files/long"] = long + "The end."
	first.commit()
	_, err = first.served.Collect(w.t.Context(), nil)
	w.must(err)

	restart()
	for name, content := range added {
		w.eventually(func() error {
			if got, err := first.read(name); got != content {
				return fmt.Errorf("%s holds %.40q (%w)", name, got, err)
			}
			return nil
		})
	}
	checked, err := first.served.Check(w.t.Context(), "/", noProgress, func(f control.Finding) { w.t.Errorf("fsck finds %+v", f) })
	if w.must(err); !checked.Sound {
		w.t.Errorf("fsck says %+v", checked)
	}
}
