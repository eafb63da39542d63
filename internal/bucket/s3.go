package bucket

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// s3 is a bucket behind Amazon's protocol. It repeats no request that may have
// had an effect, which is why it speaks HTTP itself and takes only the signature
// from the SDK.
type s3 struct {
	*client
	prefix string
}

// Dial returns the bucket at an address, with the credentials that go with it.
// It sends nothing yet.
func Dial(a Address) (Store, error) {
	c, err := newClient(a)
	if err != nil {
		return nil, err
	}
	return s3{c, a.prefix}, nil
}

func (s s3) Get(ctx context.Context, name string, r Range) (Object, error) {
	req := request{method: http.MethodGet, key: s.prefix + name, header: http.Header{}}
	if r != Whole {
		last := ""
		if r.Length > 0 {
			last = strconv.FormatInt(r.Offset+r.Length-1, 10)
		}
		req.header.Set("Range", fmt.Sprintf("bytes=%d-%s", r.Offset, last))
	}
	a, err := s.do(ctx, req)
	if a.status == http.StatusRequestedRangeNotSatisfiable {
		return Object{}, nil
	} else if err != nil {
		return Object{}, err
	}
	if a.status == http.StatusPartialContent {
		if !strings.HasPrefix(a.header.Get("Content-Range"), fmt.Sprintf("bytes %d-", r.Offset)) {
			return Object{}, req.garbled("has another range")
		}
		r.Offset = 0
	}
	version, err := a.version(req)
	return Object{r.Of(a.body), version}, err
}

func (s s3) Put(ctx context.Context, name string, data []byte, c Condition) (Version, error) {
	if len(data) > MaxObjectBytes {
		return "", errTooLarge
	}
	req := request{method: http.MethodPut, key: s.prefix + name, header: http.Header{}, body: data}
	if c == IfAbsent {
		req.header.Set("If-None-Match", "*")
	} else if c.Checked {
		req.header.Set("If-Match", s.spell(c.Version))
	}
	a, err := s.do(ctx, req)
	if errors.Is(err, ErrNotFound) { // what If-Match gets, once the object is deleted
		return "", ErrConflict
	} else if err != nil {
		return "", err
	}
	return a.version(req)
}

// unquote is for a store that matches an ETag only without the quotes in which it
// gave that, as many releases of Ceph do. It reports whether that is a change.
func (s s3) unquote() bool { return !s.bareTags.Swap(true) }

func (s s3) spell(v Version) string {
	if s.bareTags.Load() {
		return strings.Trim(string(v), `"`)
	}
	return string(v)
}

func (s s3) Delete(ctx context.Context, name string) error {
	_, err := s.do(ctx, request{method: http.MethodDelete, key: s.prefix + name})
	if errors.Is(err, ErrNotFound) {
		return nil
	}
	return err
}

// maxEmptyPages bounds a listing's way through deleted objects, for which S3 may
// answer with a page that has nothing but a token for the next.
const maxEmptyPages = 1000

func (s s3) List(ctx context.Context, prefix, after string) (Page, error) {
	req := request{method: http.MethodGet, query: url.Values{"list-type": {"2"}, "prefix": {s.prefix + prefix}}}
	if after != "" {
		req.query.Set("start-after", s.prefix+after)
	}
	for range maxEmptyPages {
		a, err := s.do(ctx, req)
		if err != nil {
			return Page{}, err
		}
		page, token, ok := parseListing(a.body, s.prefix, prefix, after)
		if !ok {
			return Page{}, req.garbled("is not the listing that was asked for")
		}
		if len(page.Entries) > 0 || !page.More {
			return page, nil
		}
		req.query.Set("continuation-token", token)
	}
	return Page{}, req.garbled("is empty page after empty page")
}

// parseListing insists on the order, since the next page begins after the last name.
func parseListing(body []byte, root, prefix, after string) (page Page, token string, ok bool) {
	var listing struct {
		XMLName               xml.Name `xml:"ListBucketResult"`
		IsTruncated           bool
		NextContinuationToken string
		Contents              []struct {
			Key  string
			Size int64
		}
	}
	if xml.Unmarshal(body, &listing) != nil {
		return Page{}, "", false
	}
	for _, o := range listing.Contents {
		name, inside := strings.CutPrefix(o.Key, root)
		if inside && name == "" {
			continue // what a provider's console makes for a folder
		}
		if !inside || !strings.HasPrefix(name, prefix) || name <= after || o.Size < 0 {
			return Page{}, "", false
		}
		page.Entries, after = append(page.Entries, Entry{name, o.Size}), name
	}
	page.More, token = listing.IsTruncated, listing.NextContinuationToken
	return page, token, !page.More || len(page.Entries) > 0 || token != ""
}
