package fetch

import (
	"context"
	"strconv"
	"strings"

	"packd/internal/git/object"
)

// objectInfo tells the sizes of objects. That of a missing object is left empty.
func (s *session) objectInfo(ctx context.Context, v *view, arguments argumentSource) error {
	var (
		list  idList
		sizes bool
	)
	err := arguments(func(arg Argument) error {
		switch arg.Keyword {
		case Size:
			sizes = true
		case OID:
			return list.addEach(ctx, arg.ID)
		default:
			return errUnexpected
		}
		return nil
	})
	if err != nil {
		return err
	}
	ids := list.ids
	if sizes && len(ids) > 0 {
		if err := s.listSizes(ctx, v, ids); err != nil {
			return s.wrap("read the sizes for object-info", err)
		}
	} else {
		for _, id := range ids {
			s.out.Packet([]byte(id.String()))
		}
	}
	s.out.Flush()
	return s.wrap("send the answer to object-info", s.out.Send())
}

func (s *session) listSizes(ctx context.Context, v *view, ids []object.ID) error {
	unknown, err := v.unknown(ctx, ids)
	if err != nil {
		return err
	}
	missing := object.NewIDSet(unknown)
	s.out.Packet([]byte(Size))
	for _, id := range ids {
		line := append(id.AppendHex(s.out.begin()), ' ')
		if !missing.Has(id) {
			_, size, err := v.Stat(id)
			if err != nil {
				return err
			}
			line = strconv.AppendInt(line, size, 10)
		}
		s.out.Packet(line)
	}
	return nil
}

// bundleURI lists the bundles that a client may download before it fetches.
func (s *session) bundleURI(_ context.Context, v *view, arguments argumentSource) error {
	if err := arguments(func(Argument) error { return errUnexpected }); err != nil {
		return err
	}
	for _, entry := range v.Config.Entries() {
		if strings.HasPrefix(entry.Key, "bundle.") {
			s.out.Packet([]byte(entry.Key + "=" + entry.Value))
		}
	}
	s.out.Flush()
	return s.wrap("send the list of bundles", s.out.Send())
}
