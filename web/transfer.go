package web

import (
	"context"
	"errors"
	"io"
	"mime"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/fluidfs/fluidfs/internal/bypath"
	"github.com/fluidfs/fluidfs/meta"
)

const uploadStepBytes = 256 << 10

// offer is where to fetch a file. A browser saves a download by itself, and cannot be
// told to send a header, so the URL has a key that opens nothing else.
type offer struct {
	URL string `json:"url"`
}

func (s *Server) offer(ctx context.Context, c call, r at) (offer, error) {
	// Content that is out of reach should fail here, where the page can say why.
	info, _, err := readStart(ctx, c.Tree, r.path(), 1)
	if err != nil {
		return offer{}, failedAt(r.path(), err)
	}
	key, _ := s.keys.sign(forDownload, []byte(r.path()+"\x00"+info.Version), downloadLife)
	return offer{"/download?key=" + key}, nil
}

var errOldOffer = refusal{http.StatusUnauthorized, errors.New("this link to a download has expired: ask the console for the file again")}

func (s *Server) download(w http.ResponseWriter, r *http.Request, b *Backend) error {
	subject, good := s.keys.verify(forDownload, r.URL.Query().Get("key"))
	if !good {
		return errOldOffer
	}
	path, version, _ := strings.Cut(string(subject), "\x00")
	info, content, _, err := b.Tree.Open(r.Context(), path, version, nil)
	if err != nil {
		return failedAt(path, err)
	}
	// Each of these alone keeps a browser from running the file as a page of the console's.
	h := w.Header()
	h.Set("Content-Type", "application/octet-stream")
	h.Set("Content-Disposition", mime.FormatMediaType("attachment", map[string]string{"filename": strings.ToValidUTF8(info.Name, "_")}))
	h.Set("Content-Security-Policy", "sandbox; default-src 'none'")

	h.Set("Etag", strconv.Quote(info.Version))
	if strings.Contains(r.Header.Get("Range"), ",") {
		r.Header.Del("Range") // several are read by a goroutine that can outlive the request
	}
	// A read that fails leaves the body short of its declared length, which a browser reports.
	http.ServeContent(w, r, "", time.Time{}, io.NewSectionReader(contentReader{r.Context(), content}, 0, info.Size))
	return nil
}

type contentReader struct {
	ctx     context.Context
	content bypath.Content
}

func (r contentReader) ReadAt(p []byte, offset int64) (int, error) {
	if err := r.content.ReadAt(r.ctx, p, offset); err != nil {
		return 0, err
	}
	return len(p), nil
}

// target is where an upload goes. Its body is the content, so this is in the URL.
type target struct {
	child
	Replace bool `json:"replace"`
}

// free fails if the upload would replace a file without having been told to.
func (t target) free(ctx context.Context, tree bypath.Tree) error {
	if t.Replace {
		return nil
	}
	found, err := exists(ctx, tree, t.path())
	if found {
		return meta.ErrExists
	}
	return err
}

func exists(ctx context.Context, tree bypath.Tree, path string) (bool, error) {
	_, _, err := tree.Stat(ctx, path, nil)
	if errors.Is(err, meta.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// taken is for a page to ask before an upload: a browser that is refused while it is
// still sending reports only a broken connection.
func taken(ctx context.Context, c call, r child) (bool, error) {
	found, err := exists(ctx, c.Tree, r.path())
	return found, failedAt(r.path(), err)
}

func upload(w http.ResponseWriter, r *http.Request, b *Backend) error {
	to, err := decode[target]([]byte(r.URL.Query().Get("to")))
	if err != nil {
		return err
	}
	if err := put(r.Context(), b, to, impatientReader{r.Body, http.NewResponseController(w)}); err != nil {
		return failedAt(to.path(), err)
	}
	frame[none]{Result: &none{}}.send(w)
	return nil
}

// put changes nothing unless all of the content arrives.
func put(ctx context.Context, b *Backend, to target, content io.Reader) error {
	if err := to.free(ctx, b.Tree); err != nil {
		return err
	}
	draft, err := b.Tree.NewDraft(ctx, to.path())
	if err != nil {
		return err
	}
	defer draft.Close(context.WithoutCancel(ctx))
	if _, err := io.CopyBuffer(draftWriter{ctx, draft}, content, make([]byte, uploadStepBytes)); err != nil {
		return err
	}
	// A condition would wait for a commit. Without one, a name that another node
	// has taken meanwhile makes a conflict copy.
	if b.Eventual {
		if err := to.free(ctx, b.Tree); err != nil {
			return err
		}
	}
	_, err = b.Tree.Write(ctx, bypath.Write{Verb: bypath.Put, Path: to.path(), Draft: draft, IfAbsent: !to.Replace && !b.Eventual})
	return err
}

type draftWriter struct {
	ctx   context.Context
	draft bypath.Draft
}

func (w draftWriter) Write(p []byte) (int, error) {
	if err := w.draft.Append(w.ctx, p); err != nil {
		return 0, err
	}
	return len(p), nil
}
