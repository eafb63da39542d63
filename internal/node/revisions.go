package node

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"path"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/meta"
)

const revisionsPerPage = 1000

var typeNames = map[uint32]string{meta.TypeRegular: "file", meta.TypeDir: "directory", meta.TypeSymlink: "symlink"}

// revisionCursor is the last line of a page. A name need not be text.
type revisionCursor struct {
	meta.Revision
	Name control.Path
}

// Revisions returns a page of a path's history.
func (n *Node) Revisions(ctx context.Context, name string, cursor []byte) (page control.RevisionPage, err error) {
	var after *meta.Revision
	name = path.Join("/", name)
	if cursor != nil {
		var c revisionCursor
		err = json.Unmarshal(cursor, &c)
		after, c.Revision.Name = &c.Revision, string(c.Name)
	} else if err = n.checkPresent(name); err == nil {
		n.glance(ctx, name)
	}
	if err != nil {
		return page, err
	}
	lines, err := n.volume.View().Revisions(name, after, revisionsPerPage)
	if errors.Is(err, meta.ErrNotFound) {
		return page, fmt.Errorf("there is nothing at %q, nor any trace of something: it may have expired", name)
	} else if err != nil {
		return page, err
	}
	known := n.home.roster()
	for _, line := range lines {
		r := control.Revision{
			Action: "delete", Path: control.Path(path.Join(name, line.Name)), Type: cmp.Or(typeNames[line.Type], "other"),
			Time: line.Time.UTC(), Node: n.author(known, line.In, line.By.Origin), Size: line.Size, Current: line.Current,
		}
		if !line.Deleted {
			r.Action, r.Version = "write", line.By.String()
		}
		page.Revisions = append(page.Revisions, r)
	}
	if len(lines) == revisionsPerPage {
		last := lines[len(lines)-1]
		page.Cursor, err = json.Marshal(revisionCursor{last, control.Path(last.Name)})
	}
	return page, err
}
