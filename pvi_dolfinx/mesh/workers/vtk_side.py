"""VTK data sets as plain arrays."""

from __future__ import annotations

import re
from typing import Any

import numpy as np


def open_file(path: str, xml: bool) -> dict[str, Any]:
    """Points, cells, polyhedra's faces, and the integer arrays of the cell and field data."""
    from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow

    log = vtkStringOutputWindow()
    vtkOutputWindow.SetInstance(log)
    reader = _reader(xml)
    reader.SetFileName(path)
    reader.Update()
    if fault := re.search(
        r"(?:ERROR.*\n(?:vtk\w+ \(\w+\): )?|^(?=Error))(.+)", log.GetOutput(), re.M
    ):
        raise ValueError(fault[1].replace(path, "the file"))
    grid = source = reader.GetOutputDataObject(0)
    if source is None or not source.IsA("vtkDataSet") or not source.GetNumberOfCells():
        raise ValueError("it found no cells")
    if not source.IsA("vtkUnstructuredGrid"):
        from vtkmodules.vtkFiltersCore import vtkAppendFilter

        converter = vtkAppendFilter()
        converter.AddInputData(source)
        converter.Update()
        grid = converter.GetOutput()
    faces, places = grid.GetPolyhedronFaces(), grid.GetPolyhedronFaceLocations()
    return {
        "points": np.array(grid.GetPoints().GetData(), dtype=float).reshape(-1, 3),
        "types": np.array(_types(grid), dtype=np.uint8),
        "cells": _rows(grid.GetCells()),
        "polyhedra": None if faces is None or places is None else (_rows(places), _rows(faces)),
        "cell_data": _integers(grid.GetCellData()),
        "field_data": _integers(source.GetFieldData()),
    }


def _reader(xml: bool) -> Any:
    if xml:
        from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

        return vtkXMLGenericDataObjectReader()
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    reader = vtkDataSetReader()
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return reader


def _types(grid: Any) -> Any:
    try:
        return grid.GetCellTypes()
    except TypeError:  # Before VTK 9.6.
        return grid.GetCellTypesArray()


def _rows(cells: Any) -> tuple[Any, Any]:
    offsets, values = cells.GetOffsetsArray(), cells.GetConnectivityArray()
    return np.array(offsets, dtype=np.int64), np.array(values, dtype=np.int64)


def _integers(data: Any) -> dict[str, Any]:
    arrays = [data.GetArray(i) for i in range(data.GetNumberOfArrays())]
    return {
        str(array.GetName()): np.array(array, dtype=np.int64)
        for array in arrays
        if array is not None and re.search("int|long|short|char|id", array.GetDataTypeAsString())
    }
